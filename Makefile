# make sweep [SCENARIO=paper] [OUT=runs] [TRIALS=N] [WORKERS=K | SCHEDULER=address | CLUSTER=slurm] [ARGS=...]
SCENARIO ?= paper
OUT ?= runs
# Only from the command line: login nodes often export a CLUSTER of their own.
CLUSTER =

# On Windows the recipes need a POSIX shell, such as Git Bash.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
test test-lowest: export PYTHONUTF8 = 1
else
PYTHON ?= python3
SCRIPTS := bin
endif
BIN := .venv/$(SCRIPTS)
# The tests start Python a few hundred times, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

# Quoted for the shell, so that a name with spaces or quotes stays one word.
quote = '$(subst ','\'',$(value $(1)))'
option = $(if $(value $(2)),$(1) $(call quote,$(2)))
apt_install = { apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $(1); }

.PHONY: sweep install test test-slurm test-network test-lowest lint bench

sweep: .venv/has-cluster
	$(BIN)/fastbms sweep $(call quote,SCENARIO) --out $(call quote,OUT) $(call option,--trials,TRIALS) \
		$(call option,--workers,WORKERS) $(call option,--scheduler,SCHEDULER) $(call option,--cluster,CLUSTER) $(ARGS)

install: .venv/has-cluster

test: .venv/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# As root on Debian. The test starts its own SLURM on 127.0.0.1 and stops it again.
test-slurm: .venv/has-test
	command -v slurmctld || $(call apt_install,slurmctld slurmd slurm-client munge)
	$(BIN)/python -m pytest -m slurm $(ARGS)

# As root on Debian. The hosts are network namespaces that the test makes and removes.
test-network: .venv/has-test
	{ command -v ip && command -v ping && command -v vde_switch && command -v wirefilter; } \
		|| $(call apt_install,iproute2 iputils-ping vde-switch vde-wirefilter)
	$(BIN)/python -m pytest -m network $(ARGS)

# With each dependency at the lowest version that pyproject.toml allows.
test-lowest:
	test -x .venv-lowest/$(SCRIPTS)/python || $(PYTHON) -m venv .venv-lowest
	grep -oE '"[A-Za-z0-9_-]+(\[[a-z]+\])?>=[0-9.]+[";]' pyproject.toml | sed -E 's/[";]|\[.*\]//g; s/>=/==/' > .venv-lowest/lowest.txt
	.venv-lowest/$(SCRIPTS)/python -m pip install --quiet --constraint .venv-lowest/lowest.txt --editable '.[test]'
	.venv-lowest/$(SCRIPTS)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-peers .venv-daqp/loop.so .venv-pybop/has-pybop .venv-simses/has-simses
	$(BIN)/python -m benchmarks $(call option,--json,JSON) $(ARGS)

# DAQP's own sources and flags, for this processor and without its timers.
.venv-daqp/loop.so: benchmarks/daqp_loop.c | .venv/has-peers
	$(BIN)/python -m pip download --quiet --no-deps --no-binary daqp --constraint constraints.txt --dest .venv-daqp daqp
	tar -xzf .venv-daqp/daqp-*.tar.gz -C .venv-daqp --strip-components 1
	$(CC) -O3 -march=native -flto -fassociative-math -fno-signed-zeros -fno-trapping-math -fno-semantic-interposition \
		-shared -fPIC -I.venv-daqp/csrc/include $< .venv-daqp/csrc/src/*.c -lm -o $@

# These peers cannot share our pinned versions.
.venv-pybop/has-pybop:
	$(PYTHON) -m venv .venv-pybop
	.venv-pybop/$(SCRIPTS)/python -m pip install --quiet pybop==26.3
	touch $@

.venv-simses/has-simses:
	$(PYTHON) -m venv .venv-simses
	.venv-simses/$(SCRIPTS)/python -m pip install --quiet simses==1.3.12
	touch $@

# pip would compile the bytecode on one core, and that of the libraries' own tests too.
.venv/has-%: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[$*]'
	$(BIN)/python -m compileall -qq -j 0 -x '[/\\]tests?[/\\]' .venv || true
	touch $@
