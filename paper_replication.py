"""Regenerate the paper's figures and tables. Start with: python paper_replication.py --make"""

import sys

# Any Python can read this file, so that an old one gets this sentence and no syntax error.
if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit(
        "varnpf needs Python 3.11 or later, so install one from python.org and use it in place of "
        + sys.version.split()[0]
        + "."
    )

from varnpf_companion.runner.bootstrap import main

if __name__ == "__main__":
    raise SystemExit(main())
