# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # the functions of drivers.sh share their variables with these
# Compilers and test drivers for other processors: i686, x86_64 and aarch64. It needs packages.sh and drivers.sh.
#
#   $VKREPLAY_LAB/rust/   Debian's Rust, for a machine whose own cannot get the target
#   $VKREPLAY_LAB/ARCH/   lavapipe and the loader, laid out as the lab itself; root/ has vkcube and the system's libraries

debian_architecture() {
    case $1 in
    i686) echo i386 ;;
    x86_64) echo amd64 ;;
    aarch64) echo arm64 ;;
    *) die "the processor is i686, x86_64 or aarch64, not '$1'" ;;
    esac
}

# extract_with_libraries PACKAGE...: as `extract`, with all that the packages depend on.
extract_with_libraries() {
    local release=${release:-bookworm} architecture=${architecture:-$(dpkg --print-architecture)} plan packages
    local archive=$downloads/$release-$architecture
    fetch_package_lists
    plan=$(private_apt -o Dir::State::Status=/dev/null --simulate --no-install-recommends install "$@")
    mapfile -t packages < <(sed -nE 's/^Inst ([^ ]+) \(([^ ]+) .*/\1=\2/p' <<<"$plan")
    extract "${packages[@]}"
}

# The compiler comes with the standard library of each processor, which must be of its own version.
unpack_rust() {
    local other llvm to=$VKREPLAY_LAB/rust
    need libedit.so.2=libedit2 libxml2.so.2=libxml2 libz3.so.4=libz3-4
    extract rustc-web libstd-rust-web-dev
    rm -rf "$to"
    mv "$downloads/root" "$to"
    for other in i386 amd64 arm64; do
        [ "$other" != "$(dpkg --print-architecture)" ] || continue
        architecture=$other extract libstd-rust-web-dev
        cp -a "$downloads/root/usr/lib/rustlib" "$to/usr/lib/"
    done
    extract "$(dpkg-deb --field "$downloads"/debs/*.deb Depends | grep -o 'libstd-rust-web-[0-9.]*')"
    llvm=$(dpkg-deb --field "$downloads"/debs/*.deb Depends | grep -o 'libllvm[0-9]*')
    cp -a "$downloads/root/usr/lib" "$to/usr/"
    extract "$llvm"
    cp -a "$downloads/root/usr/lib" "$to/usr/"
    cat >"$to/rustc" <<'SH'
#!/bin/sh
usr=${0%/*}/usr
LD_LIBRARY_PATH=$usr/lib:$usr/lib/$(uname -m)-linux-gnu:$LD_LIBRARY_PATH exec "$usr/bin/rustc" --sysroot "$usr" "$@"
SH
    chmod +x "$to/rustc"
}

has_rust_target() { compgen -G "$(rustc --print target-libdir --target "$1")/libstd-*.rlib" >/dev/null; }

# use_compilers_for ARCH: installs what is missing, and sets the variables that have cargo use it.
use_compilers_for() {
    local target=$1-unknown-linux-gnu linker=$1-linux-gnu-gcc architecture_name setting
    architecture_name=$(debian_architecture "$1")
    setting=CARGO_TARGET_$(tr a-z- A-Z_ <<<"$target")
    # Most distributions give 32-bit x86 to the machine's own compiler, and need no other.
    if [ "$1" != i686 ] || ! cc -m32 -shared -x c /dev/null -o /dev/null 2>/dev/null; then
        have "$linker" || is_debian_12 || die "install $linker and its C library, and run again"
        echo '#include <stdio.h>' | "$linker" -E - >/dev/null 2>&1 ||
            apt_install "gcc-${1/_/-}-linux-gnu" "libc6-dev-$architecture_name-cross"
        export "${setting}_LINKER=$linker" "CC_${target//-/_}=$linker"
    fi
    # Debian's Rust leaves out SSE2, which every processor that runs Vulkan has.
    [ "$1" != i686 ] || export "${setting}_RUSTFLAGS=-Ctarget-cpu=pentium4"
    has_rust_target "$target" && return 0
    if [ ! -x "$VKREPLAY_LAB/rust/rustc" ] && have rustup && timeout 300 rustup target add "$target"; then
        has_rust_target "$target" && return 0
    fi
    is_debian_12 || die "install Rust's standard library for $target, and run again"
    need_lab rust
    export RUSTC=$VKREPLAY_LAB/rust/rustc
}

# unpack_lab_of ARCH
unpack_lab_of() {
    local architecture VKREPLAY_LAB=$VKREPLAY_LAB/$1
    architecture=$(debian_architecture "$1")
    rm -rf "$VKREPLAY_LAB"
    unpack_chromium
    extract_with_libraries {mesa-vulkan-drivers,libdrm2,libdrm-amdgpu1}/bookworm-backports vulkan-tools
    driver lavapipe 1.4.305 "$downloads"/root/usr/lib/*/libvulkan_lvp.so
    rm -rf "$downloads"/root/usr/{share,lib/*/libvulkan_*.so}
    mv "$downloads/root" "$VKREPLAY_LAB/root"
    # All the libraries in one folder.
    mkdir "$VKREPLAY_LAB/lib"
    ln -srf "$VKREPLAY_LAB"/root/{,usr/}lib/*-linux-gnu/*.so* "$VKREPLAY_LAB/lib/"
}

unpack_i686() { unpack_lab_of i686; }

unpack_aarch64() {
    unpack_lab_of aarch64
    # This one is linked statically, so the variables that are meant for the program's linker do not touch it.
    extract qemu-user/bookworm-backports
    keep aarch64 "$downloads/root/usr/bin/qemu-aarch64"
}
