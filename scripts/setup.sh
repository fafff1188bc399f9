# Set-up that the scripts share, for Debian and Ubuntu. Each step is skipped if it is done.

called_from=$PWD
cd "$(dirname "$0")/.."

fail() {
    echo "$*" >&2
    exit 1
}

become_root() {
    [ "$(id -u)" = 0 ] && return
    command -v sudo > /dev/null || fail "$0 needs root: it installs packages and makes networks."
    local script kept
    script=$PWD/scripts/$(basename "$0")
    kept=$(compgen -e | grep -iE '^(CI|(STARVERI|COMPOSE|PIP|UV|SSL_CERT)_.*|.*_PROXY)$' | paste -sd,) || true
    cd "$called_from"
    exec sudo ${kept:+"--preserve-env=$kept"} "$script" "$@"
}

# What root has written in the checkout goes to the checkout's owner. Call it as the script ends.
hand_over() {
    [ "$(stat -c %u .)" = 0 ] \
        || find . -xdev -user 0 \( -type d -o -links 1 \) -exec chown -h --reference=. {} +
}

install_packages() {
    command -v apt-get > /dev/null || fail "$0 sets up Debian and Ubuntu only. Install by hand: $*"
    local missing=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2> /dev/null | grep -q ' installed' \
            || missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] && return
    echo "installing with apt, which may remove nothing: ${missing[*]}" >&2
    # One unreachable source of packages should not stop us if the others have what we need.
    apt-get update -qq || true
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends --no-remove \
        "${missing[@]}" >&2 \
        || fail "apt could not install ${missing[*]}, or would have to remove another package." \
            "Its reason is above. Install them by hand, and run this again."
}

is_offered() {
    apt-cache policy "$1" 2> /dev/null | grep -q 'Candidate: [0-9]'
}

# Takes a package, its service and its program. The package would start it on the host itself.
install_daemon() {
    if [ ! -x "$3" ] && command -v systemctl > /dev/null; then
        echo "masking the service $2, so that its package starts no daemon on this machine" >&2
        systemctl mask "$2" 2> /dev/null || true
    fi
    install_packages "$1"
}

# What `starveri` needs to build, and to run networks as namespaces.
install_live_packages() {
    install_packages ca-certificates gcc libc6-dev python3-dev python3-venv \
        libnetfilter-queue-dev libssl-dev util-linux iproute2 iputils-ping iperf3 traceroute \
        tcpdump curl "$@"
    install_daemon bird2 bird /usr/sbin/bird
}

make_environment() {
    local python=/usr/bin/python3
    if ! $python -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        install_packages python3.11-dev python3.11-venv
        python=/usr/bin/python3.11
    fi
    [ -x .venv/bin/pip ] || $python -m venv .venv
    echo "installing StarVeri and its Python libraries into $PWD/.venv" >&2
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
    if ! compose version > /dev/null 2>&1; then
        apt-get update -qq || true
        install_packages "$(is_offered docker-compose-v2 && echo docker-compose-v2 || echo docker-compose)"
    fi
    docker info > /dev/null 2>&1 && return
    echo "starting Docker" >&2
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
