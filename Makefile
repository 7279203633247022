PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed
MINIMUMS := $(VENV)/minimums
# Between them, these lean on every dependency.
MINIMUMS_TESTS := \
	tests/cli/commands/test_browse_and_remove.py tests/cli/commands/test_put_and_get.py tests/client/test_concurrency.py \
	tests/cluster/requests/test_framing.py tests/cluster/operating/test_metrics.py tests/cluster/requests/test_native_api.py \
	tests/cluster/requests/test_tls.py tests/cluster/operating/test_up.py tests/codec/test_kernels.py \
	tests/coordinator/catalog/engine/test_journal.py tests/coordinator/catalog/engine/test_postgres.py \
	tests/coordinator/catalog/engine/test_prepared.py tests/common/server/test_parser.py \
	tests/s3/test_bodies.py tests/s3/test_encryption.py tests/s3/test_forms.py tests/s3/test_multipart.py
USAGE_TESTS := tests/cli/commands/test_demo.py tests/codec tests/docs

.PHONY: install install-minimums demo bench chaos compose-up compose-down lint format clean
.PHONY: test test-slow test-slow-faults test-slow-usage test-minimums test-old-sqlite test-compose

install: $(INSTALLED)
install-minimums: $(MINIMUMS)/installed

$(INSTALLED): pyproject.toml constraints.txt $(wildcard codec/zigzag_codec/*.[ch] codec/zigzag_codec/*/*.[ch])
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

$(MINIMUMS)/installed: pyproject.toml constraints.txt .ci/minimums.py | $(INSTALLED)
	$(BIN)/python -m venv --clear $(MINIMUMS)
	$(BIN)/python .ci/minimums.py > $(MINIMUMS)/constraints.txt
	$(MINIMUMS)/bin/pip install --quiet --constraint $(MINIMUMS)/constraints.txt --editable . \
		boto3 hypothesis markdown-it-py pytest pytest-timeout pytest-xdist
	touch $@

demo: install
	$(BIN)/zigzag demo $(FILES)

# For example: make bench ARGS='--only small --rounds 5'
bench: install
	@$(BIN)/python -m benchmarks.store $(ARGS)

# For example: make chaos MINUTES=60 SEED=7 JOBS=3
chaos: install
	$(BIN)/python -m tests.chaos $(if $(FAULTS),--faults $(FAULTS)) $(if $(MINUTES),--minutes $(MINUTES)) \
		$(if $(SEED),--seed $(SEED)) $(if $(JOBS),--jobs $(JOBS))

test: install
	$(BIN)/pytest -n 3 --dist loadfile --ignore tests/compose -m 'not slow'

test-slow: test-slow-faults test-slow-usage

test-slow-faults: install
	$(BIN)/pytest -n 3 --dist worksteal $(addprefix --ignore ,tests/compose $(USAGE_TESTS)) -m slow

test-slow-usage: install
	$(BIN)/pytest -m slow $(USAGE_TESTS)

test-minimums: install install-minimums
	$(MINIMUMS)/bin/pytest -n 3 --dist loadfile -m 'not slow' $(MINIMUMS_TESTS)

test-old-sqlite: install
	tests/with-old-sqlite $(VENV)/old-sqlite $(BIN)/pytest tests/coordinator/catalog -k 'not postgresql and not test_postgres'

test-compose: install
	$(BIN)/pytest tests/compose

compose-up:
	PYTHON=$(PYTHON) docker/stack up

# This deletes the stored data too.
compose-down:
	docker/stack down

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: install
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

clean:
	rm -rf $(VENV) build dist *.egg-info codec/zigzag_codec/*.so
