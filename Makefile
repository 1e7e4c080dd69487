RUN = scripts/with-stack

.PHONY: demo test test-slow lint docs bench

demo:
	$(RUN) python demos/kdv.py

test:
	$(RUN) python -m pytest -m "not slow and not mpiexec" -n 2 --dist loadfile --no-loadscope-reorder
	$(RUN) python -m pytest -m "not slow and mpiexec"

test-slow:
	$(RUN) python -m pytest -m slow

lint:
	$(RUN) ruff check .
	$(RUN) mypy

docs:
	FIREDRAKE_DISABLE_OPTIONS_LEFT=1 FENICS_LDT_EXTRAS=docs $(RUN) python -m sphinx -W --keep-going -E -q docs build/docs

bench:
	FENICS_LDT_EXTRAS=bench $(RUN) python -m benchmarks
