/* Takes packets from nodes' netfilter queues, holds each until it is due, and sends it on.
 *
 * `datapath.py` is its reference. Each thread serves some of the nodes. Python collects what they
 * have to report, and with it the few kinds of packet that only Python handles.
 */
#define _GNU_SOURCE
#include <endian.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/nfnetlink_queue.h>
#include <linux/netlink.h>
#include <netinet/in.h>
#include <poll.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "links.h"
#include "protocol.h"
#include "timers.h"

enum {
    AGENT_QUEUE = 1,
    MESSAGE_BYTES = 4096 + 512,
    BATCH = 128,
    MOST_HELD = 1 << 16,
    LOG_BYTES = 2 << 20,
    ECHO_BYTES = IPV6_BYTES + 28,
    LONGEST_WAIT_US = 10000000,
    MOST_PROCESSING_US = 1000, /* any longer, and the thread was interrupted */
    LATE_US = 5000,
    BEHIND_US = 1000,
    BEHIND_PERIOD_US = 100000,
    /* A host that is this far behind takes nothing new from programs, so that TCP slows down. */
    SHED_AFTER_US = 100000,
    REORDER_US = 1000,
    SPIN_US = 20,
    SHORT_SLEEP_US = 200,
    SWEEP_PERIOD_US = 10000000,
    KEPT_LOG_BYTES = 32 << 10,
};

/* Python reads and writes the fields before `lock`. */
struct datapath {
    struct node *node;
    int64_t clock_offset_us, absorbs_processing;
    int64_t handled, busy_ns, unsent, late, shed;
    pthread_mutex_t lock;
    uint32_t id;
    int queue_fd, raw_fd, raw_ipv4_fd; /* the last is -1 on a satellite */
    struct worker *worker;
    int64_t told_late_us, told_at_us;
};

struct held {
    int64_t due_us, arrived_us; /* monotonic; they differ for a packet that its source paces */
    struct datapath *datapath;
    uint32_t ifindex, bytes;
    uint8_t packet[];
};

struct outgoing {
    struct held *held;
    struct verdict verdict;
    /* When it arrived, plus the time of its stamp or check. What it waited for a timer or a core is
     * the host's doing and no satellite's, so the next link makes up for that. */
    int64_t leaves_us;
    struct sockaddr_in6 to;
    struct iovec buffer;
    _Alignas(struct cmsghdr) uint8_t control[CMSG_SPACE(sizeof(uint32_t))];
    uint8_t packet[MESSAGE_BYTES + IPV6_BYTES + MAX_GROWTH_BYTES];
};

struct worker {
    int epoll_fd;
    size_t count;
    uint64_t taken;
    int64_t last_due_us[256]; /* by label */
    struct timer heap[MOST_HELD];
    struct mmsghdr incoming[BATCH];
    struct iovec buffers[BATCH];
    uint8_t messages[BATCH][MESSAGE_BYTES];
    struct outgoing out[BATCH];
};

/* Followed by the packet, and by the start of its plain form. */
struct event {
    int64_t time_us, edge_us;
    uint32_t node, session, ifindex;
    int32_t outcome, leg;
    uint16_t bytes, plain_bytes;
};

/* All that is said of most packets. `age_us` is -1 for one that was sent. With -2 it tells only
 * that the node is behind, by `mark` microseconds. */
struct tally {
    uint32_t node, session, mark;
    int32_t age_us;
};

static struct {
    pthread_mutex_t lock;
    int wake_fd;
    bool is_awaited;
    int64_t unreported;
    size_t used[2];
} logs = {.lock = PTHREAD_MUTEX_INITIALIZER, .is_awaited = true};

static uint8_t log_bytes[2][LOG_BYTES]; /* events, and tallies */

static int64_t now_us(void) { return clock_ns(CLOCK_MONOTONIC) / 1000; }

/* Of a buffer whose content is done with. Else the greatest burst so far would set our size. */
static void return_pages(void *buffer, size_t bytes) {
    uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE), start = roundup((uintptr_t)buffer, page);
    uintptr_t end = ((uintptr_t)buffer + bytes) / page * page;
    if (end > start) madvise((void *)start, end - start, MADV_DONTNEED);
}

/* Reporting */

static void append(int log, const struct iovec *parts, size_t count, bool is_urgent) {
    size_t bytes = 0;
    for (size_t part = 0; part < count; part++) bytes += parts[part].iov_len;
    pthread_mutex_lock(&logs.lock);
    bool fits = logs.used[log] + bytes <= LOG_BYTES, wakes = is_urgent || logs.is_awaited;
    for (size_t part = 0; fits && part < count; logs.used[log] += parts[part++].iov_len)
        memcpy(log_bytes[log] + logs.used[log], parts[part].iov_base, parts[part].iov_len);
    logs.unreported += !fits;
    logs.is_awaited = false;
    pthread_mutex_unlock(&logs.lock);
    if (wakes) eventfd_write(logs.wake_fd, 1);
}

static bool is_echo(const uint8_t *plain, size_t bytes) {
    return bytes >= ECHO_BYTES && plain[NEXT_HEADER_AT] == IPPROTO_ICMPV6 &&
           plain[IPV6_BYTES] >> 1 == 64;
}

static void report(struct held *h, const struct verdict *v, uint8_t *out, int64_t done_us) {
    const struct datapath *d = h->datapath;
    bool is_sent = v->outcome == SENT;
    struct iovec in = {h->packet, h->bytes}, onward = {out, v->out_bytes};
    struct iovec packet = is_sent ? onward : in, plain = is_sent ? in : onward;
    if (v->out_bytes && !v->is_sample && !is_echo(plain.iov_base, plain.iov_len)) {
        struct tally tally = {d->id, v->session, 0, is_sent ? -1 : v->age_us};
        memcpy(&tally.mark, (uint8_t *)packet.iov_base + SOURCE_MAC_AT, 4);
        tally.mark = be32toh(tally.mark);
        append(1, &(struct iovec){&tally, sizeof tally}, 1, false);
        return;
    }
    if (plain.iov_len > ECHO_BYTES) plain.iov_len = ECHO_BYTES;
    struct event event = {
        .time_us = h->due_us + d->clock_offset_us,
        .edge_us = (is_sent ? h->arrived_us : done_us) + d->clock_offset_us,
        .node = d->id,
        .session = v->session,
        .ifindex = h->ifindex,
        .outcome = v->outcome,
        .leg = v->leg,
        .bytes = (uint16_t)packet.iov_len,
        .plain_bytes = (uint16_t)plain.iov_len,
    };
    append(0, (struct iovec[]){{&event, sizeof event}, packet, plain}, 3, v->outcome == FOR_PYTHON);
}

static void note_lateness(struct datapath *d, int64_t due_us, int64_t left_us) {
    int64_t late_us = left_us - due_us;
    bool is_news = late_us > d->told_late_us || left_us > d->told_at_us + BEHIND_PERIOD_US;
    if (late_us <= BEHIND_US || !is_news) return;
    d->told_late_us = late_us + late_us / 4, d->told_at_us = left_us; /* so that few are news */
    struct tally tally = {d->id, 0, (uint32_t)MIN(d->told_late_us, UINT32_MAX), -2};
    append(1, &(struct iovec){&tally, sizeof tally}, 1, true);
}

/* Holding */

static uint64_t big_endian(const uint8_t *at, size_t bytes) {
    uint64_t value = 0;
    while (bytes--) value = value << 8 | *at++;
    return value;
}

/* A path that has just become a little shorter must not let a packet overtake. */
static int64_t in_order(struct worker *w, const struct held *h) {
    if (h->bytes < IPV6_BYTES) return h->due_us;
    const uint8_t *label = h->packet + DESTINATION_AT;
    int64_t *last_us = &w->last_due_us[(uint8_t)(16 * label[7] + label[11])];
    if (h->due_us > *last_us || *last_us - h->due_us >= REORDER_US) *last_us = h->due_us;
    return *last_us;
}

/* Copies a queued packet. Returns the id by which the kernel knows it, or 0 if this is none. */
static uint32_t hold(struct worker *w, struct datapath *d, const uint8_t *message, size_t bytes,
                     int64_t read_us, int64_t real_us) {
    struct nlmsghdr header;
    struct nlattr attribute;
    const uint8_t *packet = message;
    size_t packet_bytes = 0;
    uint32_t id = 0, mark = 0, ifindex = 0;
    int64_t arrived_us = read_us;
    memcpy(&header, message, sizeof header);
    if (header.nlmsg_type != (NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_PACKET)) return 0;
    for (size_t at = sizeof header + sizeof(struct nfgenmsg); at + sizeof attribute <= bytes;
         at += (attribute.nla_len + 3u) & ~3u) {
        memcpy(&attribute, message + at, sizeof attribute);
        if (attribute.nla_len < sizeof attribute || at + attribute.nla_len > bytes) break;
        const uint8_t *value = message + at + sizeof attribute;
        size_t length = attribute.nla_len - sizeof attribute;
        uint32_t number = length < 4 ? 0 : (uint32_t)big_endian(value, 4);
        if (attribute.nla_type == NFQA_PACKET_HDR) id = number;
        if (attribute.nla_type == NFQA_MARK) mark = number;
        if (attribute.nla_type == NFQA_IFINDEX_INDEV) ifindex = number;
        if (attribute.nla_type == NFQA_PAYLOAD) packet = value, packet_bytes = length;
        if (attribute.nla_type == NFQA_TIMESTAMP && length == 16) {
            uint64_t waited_us =
                (uint64_t)real_us - big_endian(value, 8) * 1000000 - big_endian(value + 8, 8);
            if (waited_us < LONGEST_WAIT_US) arrived_us -= (int64_t)waited_us;
        }
    }
    if (mark & TIME_MARK) arrived_us = read_us + (int32_t)((mark - (uint32_t)read_us) << 2) / 4;
    bool is_from_program = ifindex == AGENT_IFINDEX;
    struct held *h = w->count < MOST_HELD ? malloc(sizeof *h + IPV6_BYTES + packet_bytes) : NULL;
    if (!h) {
        d->shed++;
        return id;
    }
    *h = (struct held){arrived_us, arrived_us, d, ifindex, (uint32_t)packet_bytes};
    if (is_from_program) {
        h->bytes = (uint32_t)ipv4_wrap(d->id, packet, packet_bytes, h->packet);
        int64_t due_us = node_pace(d->node, h->packet, h->bytes, arrived_us + d->clock_offset_us);
        if (due_us < 0) {
            report(h, &(struct verdict){.outcome = LINK_FULL}, h->packet, 0);
            free(h);
            return id;
        }
        h->due_us = due_us - d->clock_offset_us;
    } else {
        memcpy(h->packet, packet, packet_bytes);
        if (mark & TIME_MARK) h->due_us = in_order(w, h);
    }
    heap_push(w->heap, &w->count, (struct timer){h->due_us, w->taken++, h});
    return id;
}

/* The kernel's packets are all dropped, and copies go on: see `datapath.py`. */
static void take(struct worker *w, struct datapath *d) {
    struct mmsghdr *messages = w->incoming;
    uint32_t last_id = 0;
    pthread_mutex_lock(&d->lock);
    int count = recvmmsg(d->queue_fd, messages, BATCH, MSG_DONTWAIT, NULL);
    /* In this order a pause between the two readings makes an arrival later, never earlier. */
    int64_t real_us = clock_ns(CLOCK_REALTIME) / 1000, read_us = now_us();
    for (int index = 0; index < count; index++) {
        uint32_t id = hold(w, d, w->messages[index], messages[index].msg_len, read_us, real_us);
        if (id) last_id = id;
    }
    struct {
        struct nlmsghdr header;
        struct nfgenmsg queue;
        struct nlattr attribute;
        struct nfqnl_msg_verdict_hdr verdict;
    } drop_all = {
        {sizeof drop_all, NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_VERDICT_BATCH, NLM_F_REQUEST, 0, 0},
        {.res_id = htobe16(AGENT_QUEUE)},
        {sizeof drop_all.attribute + sizeof drop_all.verdict, NFQA_VERDICT_HDR},
        {.id = htobe32(last_id)},
    };
    if (last_id) send(d->queue_fd, &drop_all, sizeof drop_all, 0);
    pthread_mutex_unlock(&d->lock);
}

static void address(struct outgoing *o, struct msghdr *message, uint32_t mark) {
    o->to = (struct sockaddr_in6){.sin6_family = AF_INET6};
    o->buffer = (struct iovec){o->packet, o->verdict.out_bytes};
    memcpy(&o->to.sin6_addr, o->packet + DESTINATION_AT, 16);
    memcpy(o->control, &(struct cmsghdr){CMSG_LEN(sizeof mark), SOL_SOCKET, SO_MARK}, CMSG_LEN(0));
    memcpy(o->control + CMSG_LEN(0), &mark, sizeof mark);
    *message =
        (struct msghdr){&o->to, sizeof o->to, &o->buffer, 1, o->control, sizeof o->control, 0};
}

static void deliver_ipv4(struct datapath *d, const uint8_t *packet, size_t bytes) {
    struct sockaddr_in to = {.sin_family = AF_INET};
    memcpy(&to.sin_addr, packet + IPV4_DESTINATION_AT, sizeof to.sin_addr);
    d->unsent += sendto(d->raw_ipv4_fd, packet, bytes, 0, (struct sockaddr *)&to, sizeof to) < 0;
}

/* Handles and frees one node's packets among those that are due. A node at a time keeps its keys
 * and its leg's routes in the processor's cache, and takes one system call. */
static void release(struct worker *w, struct datapath *d, struct held **due, int count) {
    struct mmsghdr messages[BATCH];
    struct outgoing *o, *end = w->out;
    int64_t began_ns = clock_ns(CLOCK_MONOTONIC);
    pthread_mutex_lock(&d->lock);
    for (int index = 0; index < count; index++) {
        struct held *h = due[index];
        if (!h || h->datapath != d) continue;
        due[index] = NULL;
        int64_t waited_us = began_ns / 1000 - h->due_us, at_us = h->due_us + d->clock_offset_us;
        if (h->ifindex == AGENT_IFINDEX && waited_us > SHED_AFTER_US) {
            d->shed++;
            free(h);
            continue;
        }
        (o = end++)->held = h;
        int64_t picked_ns = clock_ns(CLOCK_MONOTONIC);
        node_handle(d->node, h->packet, h->bytes, h->ifindex, at_us, o->packet, &o->verdict);
        int64_t took_us = (clock_ns(CLOCK_MONOTONIC) - picked_ns + 999) / 1000;
        o->leaves_us = h->due_us + (d->absorbs_processing ? 0 : MIN(took_us, MOST_PROCESSING_US));
        o->leaves_us -= MIN(o->verdict.age_us, 0); /* never before its stamp */
        d->handled += o->verdict.outcome != FOR_PYTHON;
        d->late += o->verdict.outcome != FOR_PYTHON && waited_us > LATE_US;
    }
    int64_t done_us = now_us(), first_due_us = end > w->out ? w->out->held->due_us : 0;
    unsigned sending = 0;
    for (o = w->out; o < end; free(o++->held)) {
        uint32_t since_us = (uint32_t)o->leaves_us % MARK_PERIOD_US;
        uint32_t mark = o->verdict.outcome == ACCEPTED ? 0 : TIME_MARK | since_us;
        if (o->verdict.outcome != PASSED_ON) report(o->held, &o->verdict, o->packet, done_us);
        if (o->verdict.outcome == ACCEPTED && ipv4_is_cargo(o->packet, o->verdict.out_bytes))
            deliver_ipv4(d, o->packet + IPV6_BYTES, o->verdict.out_bytes - IPV6_BYTES);
        else if (o->verdict.out_bytes)
            address(o, &messages[sending++].msg_hdr, mark);
    }
    for (unsigned at = 0; at < sending;) {
        int sent = sendmmsg(d->raw_fd, messages + at, sending - at, MSG_DONTWAIT);
        d->unsent += sent < 1; /* no route, a full link or a failed one */
        at += sent < 1 ? 1 : (unsigned)sent;
    }
    if (sending) {
        int64_t ended_ns = clock_ns(CLOCK_MONOTONIC);
        d->busy_ns += ended_ns - began_ns;
        note_lateness(d, first_due_us, ended_ns / 1000);
    }
    pthread_mutex_unlock(&d->lock);
}

/* Real-time threads would starve the controller under load. Since Linux 6.12, a short slice lets
 * an ordinary one go first when it wakes. */
static void set_priority(void) {
    struct {
        uint32_t size, policy;
        uint64_t flags;
        int32_t nice;
        uint32_t priority;
        uint64_t slice_ns, unused[2];
    } settings = {.size = sizeof settings, .nice = -10, .slice_ns = 100000};
    if (syscall(SYS_sched_setattr, 0, &settings, 0)) {
        settings.nice = 0; /* in a container */
        syscall(SYS_sched_setattr, 0, &settings, 0);
    }
    prctl(PR_SET_TIMERSLACK, 1UL);
}

static void *work(void *argument) {
    struct worker *w = argument;
    struct epoll_event ready[BATCH];
    struct held *due[BATCH];
    for (int index = 0; index < BATCH; index++) {
        w->buffers[index] = (struct iovec){w->messages[index], MESSAGE_BYTES};
        w->incoming[index].msg_hdr.msg_iov = &w->buffers[index];
        w->incoming[index].msg_hdr.msg_iovlen = 1;
    }
    set_priority();
    for (int64_t swept_us = 0;;) {
        int count = 0;
        int64_t until_us = now_us();
        if (until_us > swept_us + SWEEP_PERIOD_US) {
            swept_us = until_us;
            return_pages(w->heap + w->count, (MOST_HELD - w->count) * sizeof *w->heap);
            return_pages(w->messages, sizeof w->messages);
            return_pages(w->out, sizeof w->out);
        }
        while (count < BATCH && w->count && w->heap[0].due <= until_us)
            due[count++] = heap_pop(w->heap, &w->count);
        for (int index = 0; index < count; index++)
            if (due[index]) release(w, due[index]->datapath, due + index, count - index);
        count = epoll_wait(w->epoll_fd, ready, BATCH, w->count ? 0 : -1);
        for (int index = 0; index < count; index++) take(w, ready[index].data.ptr);
        int64_t wait_us = count || !w->count ? 0 : w->heap[0].due - now_us() - SPIN_US;
        /* epoll's own timeout is in whole milliseconds. Most packets come early, and being woken
         * for each is dear, so a short sleep watches nothing. */
        if (wait_us > 0)
            ppoll(&(struct pollfd){.fd = w->epoll_fd, .events = POLLIN}, wait_us > SHORT_SLEEP_US,
                  &(struct timespec){wait_us / 1000000, wait_us % 1000000 * 1000}, NULL);
    }
    return NULL;
}

/* What Python calls. Workers and datapaths last as long as the process; NULL or -1 is a failure. */

struct worker *worker_start(int wake_fd) {
    struct worker *w = calloc(1, sizeof *w);
    pthread_t thread;
    logs.wake_fd = wake_fd;
    if (w && (w->epoll_fd = epoll_create1(EPOLL_CLOEXEC)) >= 0 &&
        !pthread_create(&thread, NULL, work, w))
        return w;
    free(w);
    return NULL;
}

struct datapath *datapath_new(struct node *node, uint32_t id, int queue_fd, int raw_fd,
                              int raw_ipv4_fd) {
    struct datapath *d = malloc(sizeof *d);
    if (!d) return NULL;
    *d = (struct datapath){.node = node, .id = id, .queue_fd = queue_fd, .raw_fd = raw_fd};
    d->raw_ipv4_fd = raw_ipv4_fd;
    pthread_mutex_init(&d->lock, NULL);
    return d;
}

int datapath_assign(struct datapath *d, struct worker *w) {
    if (d->worker) epoll_ctl(d->worker->epoll_fd, EPOLL_CTL_DEL, d->queue_fd, NULL);
    d->worker = w;
    struct epoll_event readable = {.events = EPOLLIN, .data.ptr = d};
    return epoll_ctl(w->epoll_fd, EPOLL_CTL_ADD, d->queue_fd, &readable);
}

/* Around any change of its node. */
void datapath_lock(struct datapath *d) { pthread_mutex_lock(&d->lock); }
void datapath_unlock(struct datapath *d) { pthread_mutex_unlock(&d->lock); }

/* Have the next entry wake Python. Returns 0 instead if there are some already. */
int logs_await(void) {
    pthread_mutex_lock(&logs.lock);
    int is_empty = logs.is_awaited = !logs.used[0] && !logs.used[1];
    pthread_mutex_unlock(&logs.lock);
    return is_empty;
}

/* Moves a log to `to`, and returns its size. */
size_t logs_take(int log, uint8_t to[LOG_BYTES], int64_t *unreported) {
    pthread_mutex_lock(&logs.lock);
    size_t bytes = logs.used[log];
    memcpy(to, log_bytes[log], bytes);
    if (bytes > KEPT_LOG_BYTES) return_pages(log_bytes[log], bytes);
    logs.used[log] = 0;
    *unreported = logs.unreported;
    pthread_mutex_unlock(&logs.lock);
    return bytes;
}
