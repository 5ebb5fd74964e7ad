# Sourced by the scripts here: where the checkout and its environment are, and how to get packages.

root=$(cd -P "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${HPCFRAC_VENV:-$root/.venv}
case $venv in /*) ;; *) venv=$PWD/$venv ;; esac

# Progress goes to standard error, so that `scripts/run --json` prints nothing but its JSON.
say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }
die() { say "$@"; exit 2; }

# Install those of the named Debian packages that are missing. Fails where that is not allowed.
system_packages() {
    command -v apt-get >/dev/null || return 1
    local package missing=() elevate=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if [ "$(id -u)" != 0 ]; then
        sudo -n true 2>/dev/null || return 1
        elevate=(sudo -n)
    fi
    say "installing the system packages ${missing[*]} (under a minute)"
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    ${elevate[@]+"${elevate[@]}"} "${apt[@]}" update >/dev/null || true
    ${elevate[@]+"${elevate[@]}"} "${apt[@]}" install -y --no-install-recommends "${missing[@]}" \
        >/dev/null
}
