# make sweep [SCENARIO=paper] [OUT=runs] [TRIALS=N] [WORKERS=K | SCHEDULER=address | CLUSTER=slurm] [ARGS=...]
PYTHON ?= python3
SCENARIO ?= paper
OUT ?= runs
# Only from the command line: login nodes often export a CLUSTER of their own.
CLUSTER =
BIN := .venv/bin

# Quoted for the shell, so that a name with spaces or quotes stays one word.
quote = '$(subst ','\'',$(value $(1)))'
option = $(if $(value $(2)),$(1) $(call quote,$(2)))

.PHONY: sweep install test test-slurm lint bench

sweep: .venv/has-cluster
	$(BIN)/fastbms sweep $(call quote,SCENARIO) --out $(call quote,OUT) $(call option,--trials,TRIALS) \
		$(call option,--workers,WORKERS) $(call option,--scheduler,SCHEDULER) $(call option,--cluster,CLUSTER) $(ARGS)

install: .venv/has-cluster

test: .venv/has-test
	$(BIN)/python -m pytest -n 2 $(ARGS)

# As root on Debian. The test starts its own SLURM on 127.0.0.1 and stops it again.
test-slurm: .venv/has-test
	command -v slurmctld || { apt-get update && DEBIAN_FRONTEND=noninteractive \
		apt-get install -y --no-install-recommends slurmctld slurmd slurm-client munge; }
	$(BIN)/python -m pytest -m slurm $(ARGS)

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-peers
	$(BIN)/python -m benchmarks $(call option,--json,JSON) $(ARGS)

.venv/has-%: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	touch $@
