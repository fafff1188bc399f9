/* Makes cubic the default of a control group's sockets: see `tcp.py`.
 * `scripts/build-ebpf` makes `cubic.o` of it.
 *
 * The nodes' own default is reno, which every host allows, and it stands for cubic. So a socket
 * that has any other algorithm has chosen that, and only a choice of reno needs remembering.
 */
#include <linux/bpf.h>

#define INLINE static inline __attribute__((always_inline))
#define PROGRAM(name, context) __attribute__((section(#name))) int name##_program(context)

extern char wants_reno; /* the loader puts a map in its place, with storage for each socket */

static void *(*const storage)(void *, void *, void *, __u64) = (void *)BPF_FUNC_sk_storage_get;
static long (*const get_option)(void *, int, int, void *, int) = (void *)BPF_FUNC_getsockopt;
static long (*const set_option)(void *, int, int, void *, int) = (void *)BPF_FUNC_setsockopt;

enum { SOL_TCP = 6, TCP_CONGESTION = 13, LEAST_PAGE_BYTES = 4096, GO_ON = 1 };

/* By which a test knows that the object was built from this source. */
__attribute__((section("digest"), used)) const char source_digest[] = SOURCE_DIGEST;

INLINE int is_reno(const char *name) {
    return name[0] == 'r' && name[1] == 'e' && name[2] == 'n' && name[3] == 'o';
}

PROGRAM(on_setsockopt, struct bpf_sockopt *call) {
    const char *name = call->optval;
    if (call->level == SOL_TCP && call->optname == TCP_CONGESTION &&
        (const void *)(name + 4) <= call->optval_end && is_reno(name))
        storage(&wants_reno, call->sk, 0, BPF_SK_STORAGE_GET_F_CREATE);
    /* We were given only the start of a long value. This has the kernel use the whole. */
    if (call->optlen > LEAST_PAGE_BYTES) call->optlen = 0;
    return GO_ON;
}

/* A listener's connections inherit what it has. A client changes only once it is connected: cubic
 * that starts before the first sequence number is drawn often ends slow start at 16 packets. */
PROGRAM(on_opening, struct bpf_sock_ops *event) {
    __u32 op = event->op;
    if (op != BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB && op != BPF_SOCK_OPS_TCP_LISTEN_CB) return GO_ON;
    struct bpf_sock *socket = event->sk;
    char name[16] = {0};
    if (!socket || storage(&wants_reno, socket, 0, 0)) return GO_ON;
    if (get_option(event, SOL_TCP, TCP_CONGESTION, name, sizeof name) || !is_reno(name))
        return GO_ON;
    name[0] = 'c', name[1] = 'u', name[2] = 'b', name[3] = 'i', name[4] = 'c';
    set_option(event, SOL_TCP, TCP_CONGESTION, name, sizeof name);
    return GO_ON;
}
