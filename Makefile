# Debian's Python, because it is the one that has GStreamer's bindings.
PYTHON := env PYTHONPATH=tests PYTHONDONTWRITEBYTECODE=1 /usr/bin/python3
LINTERS := target/lint/bin

# The end-to-end tests mostly wait for video to play, so many more run at once than there are cores.
# Fewer do while the processors are busy.
JOBS ?= 14

# What `make deb` and `make image` build for: x86_64 or arm64.
ARCH ?= x86_64
DEBIAN_ARCH := $(if $(filter arm64 aarch64,$(ARCH)),arm64,$(if $(filter x86_64 x86-64 amd64,$(ARCH)),amd64))
DIST_NAME := target/dist/millpond-$(subst amd64,x86_64,$(DEBIAN_ARCH))
BASE := target/image/base-$(DEBIAN_ARCH).tar
ROOT := target/image/root-$(DEBIAN_ARCH).img
EMULATED := scripts/as-root scripts/with-emulator $(DEBIAN_ARCH)
# The folder with the key that signs updates. It is outside the tree, which may be cleaned or shared.
KEYS ?= $(HOME)/.config/millpond
# The last commit whose image had a single root. `make image-test` migrates from it.
FIRST_RELEASE := 5e8cbe9

SHIPPED := scripts/as-root $(PYTHON) -m pytest $(if $(K),-k '$(K)') tests/e2e/shipped

QEMU_LIBRARIES := libaio1 libbpf1 libcapstone4 libfdt1 libfuse3-3 libibverbs1 libjpeg62-turbo \
	libnuma1 libpixman-1-0 libpmem1 libpng16-16 librdmacm1 libsasl2-2 libslirp0 liburing2 libvdeplug2

export CLIP

.PHONY: build demo test e2e lint lint-rust lint-others bench study fuzz soak compiler packages
.PHONY: snapshot deb deb-test image image-test static static-test

build: packages
	cargo build --release --bins --example dsmcc_client --example dsmcc_server

# make demo [CLIP=my.mp4]
demo: build
	@$(PYTHON) -m lab.clips mpeg2.vob $(if $(CLIP),,bframes.mp4)
	@scripts/as-root $(PYTHON) -m lab.demo $${CLIP:+"$$CLIP"}

# The unit tests are a second build of the library, and too short to gain from optimisation.
test: packages
	cargo test --lib --config profile.dev.package.millpond.opt-level=0
	cargo test --test '*'
	$(MAKE) --no-print-directory e2e

# make e2e [K=part_of_a_test_name]
# With the build that `cargo test` makes, which checks for overflow too.
e2e: packages
	cargo build --bins --example dsmcc_client --example dsmcc_server
	$(PYTHON) -m lab.clips
	scripts/as-root env MILLPOND=target/debug/millpond $(PYTHON) -m pytest -n $(JOBS) --dist loadgroup $(if $(K),-k '$(K)')

lint: lint-rust lint-others

lint-rust: compiler
	cargo fmt --check
	cargo clippy --all-targets -- -D warnings

lint-others: packages
	scripts/install-linters
	scripts/check-shell
	scripts/check-dashboard
	$(LINTERS)/ruff check
	$(LINTERS)/ruff format --check
	$(LINTERS)/mypy
	cd src/admin/page && ../../../$(LINTERS)/biome check .

# make bench [ONLY="udp tcp"] [URL=rtsp://127.0.0.1:8554/title PID=1234]
bench: build
	@scripts/install-missing iperf3
	cargo build --release --example load
	scripts/as-root env URL='$(URL)' PID='$(PID)' $(PYTHON) -m lab.bench $(ONLY)
	$(if $(ONLY),,cargo bench --bench engine)

# What docs/policies.md reports.
study: build
	[ -x target/referee/bin/pip ] || /usr/bin/python3 -m venv target/referee
	target/referee/bin/pip install --quiet --disable-pip-version-check libcachesim==0.3.5
	scripts/as-root $(PYTHON) -m lab.bench $(or $(ONLY),policies referee layers likeness)
	$(if $(ONLY),,cargo test --test sim policies::the_ -- --show-output)

# make fuzz [SECONDS=600], for each target
fuzz: packages
	fuzz/run $(or $(SECONDS),120)

# make soak [MINUTES=60]
soak: build
	scripts/as-root $(PYTHON) -m lab.soak $(or $(MINUTES),20)

# Writes the fixture that the next release must be able to take over from.
snapshot: build
	scripts/as-root $(PYTHON) -m lab.snapshot tests/fixtures/snapshot-1

compiler:
	@scripts/install-missing gcc libc6-dev

packages: compiler
	@scripts/install-packages

# What is shipped goes to target/dist. These targets are too slow for .ci/run.

# make deb [ARCH=arm64]
deb:
	$(if $(DEBIAN_ARCH),,$(error ARCH is x86_64 or arm64, not $(ARCH)))
	@scripts/install-missing binutils dpkg-dev gcc libc6-dev
	$(if $(filter arm64,$(DEBIAN_ARCH)),scripts/cross-cargo aarch64 build,cargo build --release)
	appliance/deb/build $(DEBIAN_ARCH)

deb-test: packages
	$(MAKE) deb ARCH=x86_64
	$(MAKE) deb ARCH=arm64
	@scripts/install-missing git man-db mmdebstrap
	$(SHIPPED)/test_install.py

# make image [ARCH=arm64] [KEYS=folder] [MIRROR=http://my.mirror/debian]
# Makes the disk image, and the bundle that updates a box to it.
image: deb $(BASE) target/image/tools $(KEYS)/update.crt
	@scripts/install-missing dosfstools gdisk mtools squashfs-tools xz-utils
	$(EMULATED) appliance/image/build-root $(DEBIAN_ARCH) $(BASE) \
		target/dist/millpond_*_$(DEBIAN_ARCH).deb $(KEYS)/update.crt $(ROOT)
	scripts/as-root appliance/image/build-disk $(DEBIAN_ARCH) $(ROOT) $(DIST_NAME).img.xz
	scripts/as-root appliance/image/build-bundle $(DEBIAN_ARCH) $(ROOT) $(KEYS) $(DIST_NAME).raucb

# Remove target/image to take in Debian's updates.
$(BASE): $(addprefix appliance/image/,build-base dpkg.cfg initrd-modules)
	@scripts/install-missing mmdebstrap
	$(if $(filter arm64,$(DEBIAN_ARCH)),scripts/unpack-tools qemu-user)
	@mkdir -p $(@D)
	$(EMULATED) appliance/image/build-base $(DEBIAN_ARCH) $@ $(MIRROR)

target/image/tools:
	@scripts/install-missing mmdebstrap
	@mkdir -p $(@D)
	scripts/as-root appliance/image/fetch-tools $@ $(MIRROR)

$(KEYS)/update.crt:
	@scripts/install-missing openssl
	appliance/image/make-key $(KEYS)

target/image/first-release.img.xz:
	@scripts/install-missing git
	mkdir -p target/image/first-release
	git archive $(FIRST_RELEASE) | tar -x -C target/image/first-release
	$(MAKE) -C target/image/first-release image
	cp target/image/first-release/target/dist/millpond-x86_64.img.xz $@

image-test: packages target/image/first-release.img.xz
	$(MAKE) image ARCH=x86_64
	$(MAKE) image ARCH=arm64
	@scripts/install-missing dnsmasq-base $(QEMU_LIBRARIES)
	scripts/unpack-tools qemu
	$(subst as-root,as-root env KEYS=$(KEYS),$(SHIPPED))/image --verbose --capture=tee-sys

static:
	scripts/cross-cargo x86_64 build
	scripts/cross-cargo aarch64 build
	scripts/cross-cargo armv7 build

static-test: static packages
	scripts/cross-cargo aarch64 test --lib
	scripts/cross-cargo armv7 test --lib
	$(SHIPPED)/test_static.py
