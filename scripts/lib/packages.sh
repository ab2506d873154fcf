# shellcheck shell=bash
# Installs tools and programs with apt. No package named through here is a Vulkan driver.

is_debian_12() { grep -qx 'VERSION_CODENAME=bookworm' /etc/os-release 2>/dev/null; }

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        die "this needs root, and sudo is not installed: $*"
    fi
}

update_package_lists() {
    [ -z "${package_lists_updated:-}" ] || return 0
    as_root apt-get update -qq || say "apt-get update failed; going on with the lists that apt has"
    package_lists_updated=yes
}

apt_install() {
    say "installing with apt: $*"
    update_package_lists
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends -o DPkg::Lock::Timeout=300 "$@" >/dev/null </dev/null
}

# Whether a command or a shared library is on this machine.
have() {
    case $1 in
    *.so.*) grep -qF "$1 " <<<"$(PATH=$PATH:/sbin:/usr/sbin ldconfig -p)" ;;
    *) PATH=$PATH:/usr/games command -v "$1" >/dev/null ;;
    esac
}

# need THING=PACKAGE...: installs the package of each command or library that is missing.
need() {
    local entry things=() packages=()
    for entry in "$@"; do
        have "${entry%%=*}" && continue
        things+=("${entry%%=*}")
        packages+=("${entry#*=}")
    done
    [ ${#things[@]} -gt 0 ] || return 0
    is_debian_12 || die "install these and run again: ${things[*]} (on Debian, the packages ${packages[*]})"
    apt_install "${packages[@]}"
}

rust_is_recent() {
    local wanted found
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$ROOT/Cargo.toml")
    found=$(rustc --version 2>/dev/null | cut -d' ' -f2)
    have cargo && [ -n "$found" ] && printf '%s\n' "$wanted" "$found" | sort -CV
}

need_rust() {
    need cc=build-essential
    rust_is_recent && return 0
    if have rustup; then
        die "this Rust is older than the rust-version in Cargo.toml: run 'rustup update stable'"
    fi
    is_debian_12 || die "install Rust, no older than the rust-version in Cargo.toml, and run again"
    # Debian 12's plain rustc is 1.63; the -web packages follow current releases.
    apt_install rustc-web cargo-web ca-certificates
}

need_rust_linters() {
    cargo fmt --version >/dev/null 2>&1 && cargo clippy --version >/dev/null 2>&1 && return 0
    if have rustup; then
        say "installing with rustup: rustfmt clippy"
        rustup component add rustfmt clippy
    else
        need cargo-fmt=rustfmt-web cargo-clippy=rust-web-clippy
    fi
}
