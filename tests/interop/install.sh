# shellcheck shell=bash
# Installs what a check needs. Needs TARGET, the build folder.

VENV=$TARGET/venv
export PATH=$VENV/bin:$PATH:/usr/sbin:/sbin

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# need_apt PACKAGE...: Debian packages.
need_apt() {
    local package missing=()
    for package in "$@"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    as_root apt-get -qq update
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 \
        install -y --no-install-recommends "${missing[@]}" >/dev/null
}

# need_pip REQUIREMENT...: Python packages, in a virtual environment that is first on PATH.
need_pip() {
    [ -x "$VENV/bin/pip" ] || python3 -m venv "$VENV"
    hash -r
    "$VENV/bin/pip" install --quiet --disable-pip-version-check \
        --constraint "$(dirname "${BASH_SOURCE[0]}")/constraints.txt" "$@"
}
