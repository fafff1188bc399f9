# Set-up that `demo` and `test` share, for Debian and Ubuntu. Each step is skipped if it is done.

cd "$(dirname "$0")/.."

fail() {
    echo "$*" >&2
    exit 1
}

become_root() {
    [ "$(id -u)" = 0 ] && return
    command -v sudo > /dev/null || fail "$0 needs root: it installs packages and makes networks."
    exec sudo --preserve-env=CI,PIP_INDEX_URL "$PWD/scripts/$(basename "$0")" "$@"
}

install_packages() {
    command -v apt-get > /dev/null || fail "$0 sets up Debian and Ubuntu only. Install by hand: $*"
    local missing=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2> /dev/null | grep -q ' installed' \
            || missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] && return
    echo "installing ${missing[*]}" >&2
    # One unreachable source of packages should not stop us if the others have what we need.
    apt-get update -qq || true
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

compose() {
    if docker compose version > /dev/null 2>&1; then
        docker compose "$@"
    else
        docker-compose "$@"
    fi
}

set_up_docker() {
    command -v docker > /dev/null || install_packages docker.io apparmor iptables
    command -v docker > /dev/null || install_packages docker-cli
    compose version > /dev/null 2>&1 || install_packages docker-compose-v2 2> /dev/null \
        || install_packages docker-compose
    docker info > /dev/null 2>&1 && return
    service docker start >&2 || true
    for _ in $(seq 30); do
        docker info > /dev/null 2>&1 && return
        sleep 1
    done
    fail "Docker does not answer. Start it (sudo systemctl start docker), and run this again."
}

have_image() {
    docker image inspect "$1" > /dev/null 2>&1
}

# Builds the image that Compose runs, from a base made here if no registry can be reached.
build_image() {
    local base=debian:bookworm-slim local_base=starveri-base:bookworm
    if ! have_image $base && { have_image $local_base || ! docker pull -q $base >&2; }; then
        base=$local_base
        if ! have_image $base; then
            echo "no image registry answers: making $base from Debian's packages" >&2
            install_packages mmdebstrap debian-archive-keyring ca-certificates
            local folder
            folder=$(mktemp -d)
            images/make-base "$folder/base.tar" && docker import "$folder/base.tar" $base >&2
            rm -r "$folder"
            have_image $base || fail "could not make the base image; the cause is above."
        fi
        # Compose reads this file, so that its own builds start from the same base.
        grep -qs '^STARVERI_BASE_IMAGE=' .env || echo "STARVERI_BASE_IMAGE=$base" >> .env
    fi
    echo "building the image starveri:latest, which takes a few minutes the first time" >&2
    docker build --quiet --force-rm --network host --build-arg BASE=$base --target controller \
        --file images/Dockerfile --tag starveri:latest . >&2
}
