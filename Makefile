BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test lint reproduce bench

demo: $(INSTALLED)
	$(BIN)/mortzoo demo

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reproduce: $(INSTALLED)
	$(BIN)/pytest -m reproduce

bench: $(INSTALLED)
	$(BIN)/python benchmarks/lee_carter.py

$(BIN)/python:
	python="$$(sh scripts/find-python.sh)" && "$$python" -m venv .venv

$(INSTALLED): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --compile --editable '.[dev]'
	$(BIN)/python -m compileall -q mortzoo
	touch $@
