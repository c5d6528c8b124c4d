# Short names for `python paper_replication.py`, which first creates .venv if it has to.
PYTHON ?= python3
ARGS ?=

BEST_PYTHON = $(shell test -x .venv/bin/python && echo .venv/bin/python || echo $(PYTHON))
RUN = $(BEST_PYTHON) paper_replication.py

.PHONY: paper all article notebooks timings lab bench install
.PHONY: test quick lint compile test-code test-notebooks test-wheel

# The paper's figures and tables, the report, the article and the site. Try: make ARGS="--quick"
paper:
	$(RUN) --paper $(ARGS)

# The same, from every notebook.
all:
	$(RUN) $(ARGS)

# The article alone, from the stored figures and tables.
article:
	$(RUN) --article $(ARGS)

# As `all`, and rewrite the stored notebooks too.
notebooks:
	$(RUN) --update-notebooks $(ARGS)

# As `notebooks`, and measure anew the seconds that they quote. Use an idle machine.
timings:
	$(RUN) --update-timings $(ARGS)

lab:
	$(RUN) --lab $(ARGS)

test:
	$(RUN) --test all $(ARGS)

quick lint:
	$(RUN) --test $@ $(ARGS)

test-code test-notebooks test-wheel:
	$(RUN) --test $(@:test-%=%) $(ARGS)

bench: install
	$(BEST_PYTHON) benchmarks/run.py $(ARGS)

compile: install
	$(BEST_PYTHON) -m varnpf_companion.runner.precompile

install:
	$(RUN) --version
