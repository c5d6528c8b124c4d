# conda env create -f environment.yml, from this folder.
# The requirements are those of pyproject.toml, and nbval; tests/test_packaging.py compares the two.
name: varnpf
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - cloudpickle>=3.0
  - ipykernel>=6.17
  - ipython>=7.34
  - ipywidgets>=7.7
  - joblib>=1.4
  - jupyter>=1.1
  - jupyter_client>=7.4
  - jupyter_core>=5.7
  - matplotlib>=3.9
  - nbformat>=5.10
  - nbval>=0.11
  - numba>=0.60
  - numpy>=2.0
  - pandas>=2.2
  - papermill>=2.6
  - pillow>=10.3
  - platformdirs>=4.0
  - pyyaml>=6.0
  - pyzmq>=26.0
  - scipy>=1.13
  - seaborn>=0.13
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pip
  - pip:
      - furo>=2024.8.6
      - hatchling>=1.27
      - myst-nb>=1.2
      - sphinx>=8.2.3
      - sphinx-mathjax-offline>=0.0.2
      - typst>=0.15.2
      - --editable .
