# shellcheck shell=bash
# Unpacks test drivers into $VKREPLAY_LAB. Nothing here touches the system's drivers or apt's configuration.
#
#   drivers/NAME.json   a manifest for VK_DRIVER_FILES     lib/      newer libraries that Mesa 25 needs, and the shims
#   drivers/NAME.env    the variables that a driver needs, if any, one NAME=VALUE to a line
#   loader/             the Vulkan 1.4 loader              zink/     OpenGL on Vulkan
#   share/vulkan/       layer manifests, for XDG_DATA_DIRS  ready/    one stamp for each unpacked part
#   wine/               see wine.sh                        conda/    lavapipe 26, and shader tools that know heaps
#   registry/           see registry.sh                    egl/      Mesa's EGL, for zink/
#   renderdoc/          its layer and renderdoccmd

# Raise this when a part's contents change, so that existing labs unpack it again.
LAB_LAYOUT=1

# What both Mesa versions take from the system.
MESA_LIBRARIES=(
    libLLVM-15.so.1=libllvm15 libdrm.so.2=libdrm2 libelf.so.1=libelf1 libexpat.so.1=libexpat1
    libwayland-client.so.0=libwayland-client0 libX11-xcb.so.1=libx11-xcb1 libxcb-dri3.so.0=libxcb-dri3-0
    libxcb-present.so.0=libxcb-present0 libxcb-randr.so.0=libxcb-randr0 libxcb-shm.so.0=libxcb-shm0
    libxcb-sync.so.1=libxcb-sync1 libxcb-xfixes.so.0=libxcb-xfixes0 libxshmfence.so.1=libxshmfence1
)

# The address that this machine's apt uses for the Debian archive with the given label.
mirror() {
    # shellcheck disable=SC2016 # apt expands these
    apt-get indextargets --format '$(REPO_URI)' "Label: $1" | sed -n 1p
}

private_apt() {
    apt-get -qq -o Dir::Etc::SourceList="$archive/sources.list" -o Dir::Etc::SourceParts=- \
        -o Dir::State::Lists="$archive/lists" -o Dir::Cache="$archive/cache" -o APT::Sandbox::User="$(id -un)" \
        -o APT::Architecture="$architecture" -o APT::Architectures="$architecture" "$@"
}

fetch_package_lists() {
    [ ! -d "$archive" ] || return 0
    local main security key='[signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]'
    [ -n "$(mirror Debian)" ] || update_package_lists
    main=$(mirror Debian)
    security=$(mirror Debian-Security)
    [ -n "$main" ] || die "apt's sources name no Debian mirror"
    mkdir -p "$archive/lists/partial" "$archive/cache/archives/partial"
    {
        echo "deb $key $main $release main"
        echo "deb $key $main $release-backports main"
        [ -z "$security" ] || echo "deb $key $security $release-security main"
    } >"$archive/sources.list"
    private_apt update
}

# [release=NAME] [architecture=NAME] extract PACKAGE...: downloads packages, by default Debian 12's for this machine, and
# extracts them into an empty $downloads/root.
extract() {
    local package release=${release:-bookworm} architecture=${architecture:-$(dpkg --print-architecture)}
    local archive=$downloads/$release-$architecture
    fetch_package_lists
    rm -rf "$downloads/debs" "$downloads/root"
    mkdir "$downloads/debs"
    (cd "$downloads/debs" && private_apt download "$@")
    for package in "$downloads"/debs/*.deb; do dpkg -x "$package" "$downloads/root"; done
}

# keep FOLDER FILE...: moves extracted files into the lab.
keep() {
    mkdir -p "$VKREPLAY_LAB/$1"
    mv -f "${@:2}" "$VKREPLAY_LAB/$1/"
}

# build_shim SOURCE LIBRARY [OPTION]...: compiles a file of tests/shim into the lab.
build_shim() {
    cc -O2 -Wall -Werror -shared -fPIC "$ROOT/tests/shim/$1" -o "$downloads/$2" "${@:3}"
    keep lib "$downloads/$2"
}

# Makes binaries of Debian 13 run on this machine's C library, so that they need no tree of their own to run in. Each
# that asks for newer versions gets them from a library of ours, and the functions that it lacks from there too.
adopt_from_debian_13() {
    local version file
    for version in 2.2.5 2.3.{2..4} 2.{3..37} 2.39; do echo "GLIBC_$version {};"; done >"$downloads/versions"
    echo 'GLIBC_2.38 { __isoc23_*; };' >>"$downloads/versions"
    build_shim debian13.c libc_debian13.so "-Wl,--version-script=$downloads/versions"
    for file in "$@"; do
        ! grep -qE 'GLIBC_2\.3[89]' "$file" || patchelf --replace-needed libc.so.6 libc_debian13.so "$file"
    done
}

# manifest NAME API_VERSION PATH: the path starts from the manifest's folder.
manifest() {
    mkdir -p "$VKREPLAY_LAB/drivers"
    cat >"$VKREPLAY_LAB/drivers/$1.json" <<JSON
{"file_format_version": "1.0.0", "ICD": {"library_path": "$3", "api_version": "$2"}}
JSON
}

# driver NAME API_VERSION LIBRARY
driver() {
    keep "drivers/$1" "$3"
    manifest "$1" "$2" "./$1/${3##*/}"
}

unpack_lavapipe() {
    extract {mesa-vulkan-drivers,libdrm2,libdrm-amdgpu1}/bookworm-backports
    driver lavapipe 1.4.305 "$downloads"/root/usr/lib/*/libvulkan_lvp.so
    keep lib "$downloads"/root/usr/lib/*/libdrm*.so.*
}

# Debian has no lavapipe with descriptor heaps, and Debian 12 no compiler or validator for shaders that index them.
unpack_lavapipe26() {
    rm -rf "$VKREPLAY_LAB/conda"
    micromamba create --quiet --yes --prefix "$VKREPLAY_LAB/conda" --override-channels --channel conda-forge \
        mesa-lavapipe=26.2.3 glslang=16.6.0 >&2 </dev/null
    manifest lavapipe26 1.4.354 ../conda/lib/libvulkan_lvp.so
}

# shimmed NAME SHIMS VARIABLE=VALUE...: has a hardware driver run on drm-shim, which stands in for the kernel.
shimmed() {
    # The shim cannot share a picture with the X server, so presenting must take the software path. There a wait for
    # a present never ends, and DXVK makes one unless it is told not to wait for the vertical blank.
    printf '%s\n' "LD_PRELOAD=$2" MESA_VK_WSI_DEBUG=sw,noshm,linear \
        'DXVK_CONFIG=dxgi.syncInterval=0;d3d9.presentInterval=0' "${@:3}" >"$VKREPLAY_LAB/drivers/$1.env"
}

unpack_radv() {
    local card name
    extract {mesa-vulkan-drivers,mesa-drm-shim}/bookworm-backports
    build_shim syncobj.c libshim_syncobj.so
    keep lib "$downloads"/root/usr/lib/*/libamdgpu_noop_drm_shim.so
    driver radv 1.4.305 "$downloads"/root/usr/lib/*/libvulkan_radeon.so
    cp "$VKREPLAY_LAB"/drivers/{radv,radvpolaris}.json
    for card in radv=navi21 radvpolaris=polaris10; do
        name=${card%=*}
        # The thread of the newer sparse queue outlives the shim's instant waits, and crashes.
        shimmed "$name" libshim_syncobj.so:libamdgpu_noop_drm_shim.so "AMDGPU_GPU_ID=${card#*=}" \
            radv_legacy_sparse_binding=true
    done
}

# Mesa 26's RADV, which has descriptor heaps. It finds the libraries that Debian 12 lacks beside itself.
unpack_radv26() {
    local from=$downloads/root/usr/lib
    release=trixie extract {mesa-vulkan-drivers,mesa-drm-shim}/trixie-backports libdisplay-info2
    adopt_from_debian_13 "$from"/*/{libvulkan_radeon.so,libamdgpu_noop_drm_shim.so,libdisplay-info.so.2}
    # shellcheck disable=SC2016 # the dynamic linker expands it
    patchelf --set-rpath '$ORIGIN' "$from"/*/libvulkan_radeon.so
    driver radv26 1.4.305 "$from"/*/libvulkan_radeon.so
    keep drivers/radv26 "$from"/*/libdisplay-info.so.*
    mv "$from"/*/libamdgpu_noop_drm_shim.so "$downloads/libamdgpu26_drm_shim.so"
    keep lib "$downloads/libamdgpu26_drm_shim.so"
    extract libllvm19
    keep drivers/radv26 "$from"/*/libLLVM.so.19.1
    shimmed radv26 libshim_syncobj.so:libamdgpu26_drm_shim.so AMDGPU_GPU_ID=navi21 RADV_EXPERIMENTAL=heap \
        radv_legacy_sparse_binding=true
}

# Debian 12's Mesa is built without NVK.
unpack_nvk() {
    extract mesa-drm-shim/bookworm-backports
    keep lib "$downloads"/root/usr/lib/*/libnouveau_noop_drm_shim.so
    release=trixie extract mesa-vulkan-drivers
    adopt_from_debian_13 "$downloads"/root/usr/lib/*/libvulkan_nouveau.so
    driver nvk 1.4.305 "$downloads"/root/usr/lib/*/libvulkan_nouveau.so
    shimmed nvk libnouveau_noop_drm_shim.so NOUVEAU_CHIPSET=172
}

unpack_zink() {
    local packages=(mesa-libgallium libglx-mesa0 libgl1-mesa-dri)
    [ "$(dpkg --print-architecture)" != amd64 ] || packages+=(libdrm-intel1)
    extract "${packages[@]/%//bookworm-backports}"
    rm -rf "$VKREPLAY_LAB/zink"
    keep zink "$downloads"/root/usr/lib/*/*.so* "$downloads"/root/usr/lib/*/dri
}

unpack_egl() {
    extract libegl-mesa0/bookworm-backports libgbm1/bookworm-backports
    keep egl "$downloads"/root/usr/lib/*/*.so* "$downloads"/root/usr/share/glvnd/egl_vendor.d/50_mesa.json
}

unpack_lavapipe22() {
    extract mesa-vulkan-drivers/bookworm
    driver lavapipe22 1.3.230 "$downloads"/root/usr/lib/*/libvulkan_lvp.so
}

# Chromium's package carries SwiftShader, the null driver, and a loader and validation layer that know Vulkan 1.4.
unpack_chromium() {
    local from=$downloads/root/usr/lib/chromium layers=share/vulkan/explicit_layer.d
    extract chromium-common
    driver swiftshader 1.3.0 "$from/libvk_swiftshader.so"
    driver null 1.4.0 "$from/libVkICD_mock_icd.so"
    keep loader "$from/libvulkan.so.1"
    ln -sf libvulkan.so.1 "$VKREPLAY_LAB/loader/libvulkan.so"
    keep "$layers" "$from/libVkLayer_khronos_validation.so"
    cat >"$VKREPLAY_LAB/$layers/validation.json" <<'JSON'
{"file_format_version": "1.2.0", "layer": {
  "name": "VK_LAYER_KHRONOS_validation", "type": "GLOBAL", "description": "Khronos validation layer",
  "library_path": "./libVkLayer_khronos_validation.so", "api_version": "1.4.0", "implementation_version": "1",
  "instance_extensions": [
    {"name": "VK_EXT_debug_report", "spec_version": "9"}, {"name": "VK_EXT_debug_utils", "spec_version": "1"},
    {"name": "VK_EXT_layer_settings", "spec_version": "2"}, {"name": "VK_EXT_validation_features", "spec_version": "2"}
  ]
}}
JSON
}

# The manifest lies apart, so that only the test that asks for RenderDoc finds it.
unpack_renderdoc() {
    local from=$downloads/root/usr
    extract librenderdoc renderdoccmd libstb0 libxcb-keysyms1
    keep renderdoc "$from"/lib/librenderdoc.so "$from"/lib/*/*.so.* "$from/bin/renderdoccmd"
    # shellcheck disable=SC2016 # the dynamic linker expands it
    patchelf --set-rpath '$ORIGIN' "$VKREPLAY_LAB"/renderdoc/{librenderdoc.so,renderdoccmd}
    sed -i 's|/usr/lib/|../../|' "$from/share/vulkan/implicit_layer.d/renderdoc_capture.json"
    keep renderdoc/vulkan/implicit_layer.d "$from/share/vulkan/implicit_layer.d/renderdoc_capture.json"
}

# need_lab PART...: runs unpack_PART for each part that is not there yet.
need_lab() (
    need "${MESA_LIBRARIES[@]}"
    mkdir -p "$VKREPLAY_LAB/ready"
    exec 9>"$VKREPLAY_LAB/lock"
    flock 9
    downloads=$VKREPLAY_LAB/downloads
    rm -rf "$downloads"
    mkdir "$downloads"
    trap 'rm -rf "$downloads"' EXIT
    for part in "$@"; do
        [ ! -e "$VKREPLAY_LAB/ready/$part.$LAB_LAYOUT" ] || continue
        is_debian_12 || die "the test drivers ($*) come from Debian 12's packages; set VKREPLAY_LAB to a lab made there"
        say "unpacking $part into $VKREPLAY_LAB"
        "unpack_$part"
        touch "$VKREPLAY_LAB/ready/$part.$LAB_LAYOUT"
    done
)
