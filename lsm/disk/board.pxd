cimport cython
from libc.stdint cimport uint32_t, uint64_t

from lsm.base.hooks cimport step

cdef extern from *:
    """
    #define lsm_load(at) (lsm_step("load", #at), __atomic_load_n(at, __ATOMIC_SEQ_CST))
    #define lsm_store(at, to) (lsm_step("store", #at), __atomic_store_n(at, to, __ATOMIC_RELEASE))
    #define lsm_add(at, more) (lsm_step("add", #at), __sync_fetch_and_add(at, more))
    #define lsm_swap(at, old, to) (lsm_step("swap", #at), __sync_bool_compare_and_swap(at, old, to))
    #define lsm_raise(at, to) (lsm_step("raise", #at), lsm_raise_word(at, to))
    #define lsm_raise_time(at, to) (lsm_step("raise", #at), lsm_raise_double(at, to))
    #define lsm_load_time(at) (lsm_step("load", #at), *(volatile double*)(at))
    #define lsm_store_time(at, to) (lsm_step("store", #at), *(volatile double*)(at) = (to))
    #define LSM_RAISE(name, kind) static inline kind name(kind* word, kind value) { \\
        kind old; \\
        __atomic_load(word, &old, __ATOMIC_SEQ_CST); \\
        while (old < value) \\
            if (__atomic_compare_exchange(word, &old, &value, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST)) \\
                return value; \\
        return old; \\
    }
    LSM_RAISE(lsm_raise_word, uint64_t)
    LSM_RAISE(lsm_raise_double, double)
    #define lsm_fence() __atomic_thread_fence(__ATOMIC_SEQ_CST)
    #if defined(__x86_64__)
    #define lsm_relax() __builtin_ia32_pause()
    #else
    #define lsm_relax() __asm__ volatile("" ::: "memory")
    #endif
    #ifdef __linux__
    #include <linux/futex.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    static inline void lsm_sleep_on(uint32_t* word, uint32_t value, long nanoseconds) {
        struct timespec timeout = {0, nanoseconds};
        syscall(SYS_futex, word, FUTEX_WAIT, value, &timeout, NULL, 0);
    }
    #define lsm_wake(word) syscall(SYS_futex, word, FUTEX_WAKE, INT_MAX, NULL, NULL, 0)
    #else  /* where stores are not shared */
    #define lsm_sleep_on(word, value, nanoseconds) ((void)0)
    #define lsm_wake(word) ((void)0)
    #endif
    """
    # Every access to a word that another process may use is one of these, and a step of its own.
    uint64_t load "lsm_load"(uint64_t*) noexcept nogil
    uint32_t load32 "lsm_load"(uint32_t*) noexcept nogil
    double load_time "lsm_load_time"(double*) noexcept nogil
    void store "lsm_store"(uint64_t*, uint64_t) noexcept nogil
    void store32 "lsm_store"(uint32_t*, uint32_t) noexcept nogil
    void store_time "lsm_store_time"(double*, double) noexcept nogil
    uint64_t add "lsm_add"(uint64_t*, uint64_t) noexcept nogil
    bint swap "lsm_swap"(uint64_t*, uint64_t, uint64_t) noexcept nogil
    bint swap32 "lsm_swap"(uint32_t*, uint32_t, uint32_t) noexcept nogil
    # These two return what the word has become.
    uint64_t raise_to "lsm_raise"(uint64_t*, uint64_t) noexcept nogil
    double raise_time "lsm_raise_time"(double*, double) noexcept nogil
    void fence "lsm_fence"() noexcept nogil
    void relax "lsm_relax"() noexcept nogil
    void sleep_on "lsm_sleep_on"(uint32_t*, uint32_t, long nanoseconds) noexcept nogil
    void wake "lsm_wake"(uint32_t*) noexcept nogil

cdef enum:
    NOTES = 64   # the bytes before the header, which are `lock_file`'s
    LAYOUT = 2
    COMMIT = 0   # the lock of that number. The others go by their `locks.Rank`
    LOCKS = 16
    EPOCHS = 8
    WAITERS = 1  # in a lock's word, whose other bits are its holder's token

cdef struct Epoch:
    double time
    uint64_t seq, check

# docs/architecture.md says who may write each word. Layout 1 has `layout`, `pid`, `manifest`,
# `failure`, `head`, `news` and `time` in the same places, so readers of either can watch the other.
cdef struct Header:
    uint64_t layout    # zero until a writer has filled in the rest
    uint64_t pid       # of the process that wiped the board
    uint64_t manifest  # the newest that is known to be durable
    uint64_t next_file
    uint64_t failure   # the errno of a sync
    uint64_t seen      # a snapshot of the present must be of this commit or a later one
    uint64_t watermark
    double watermark_time

    # Each commit writes this cache line.
    uint64_t head       # where the log ends: a `SegmentReader.position`
    uint64_t news       # for what neither `manifest` nor `failure` shows
    uint32_t committer  # the token of the last commit's writer
    uint32_t favoured   # the token that all other writers wait for
    double commit_time  # of the last commit, or infinity if that is not known
    uint32_t locks[LOCKS]
    uint64_t synced_seq
    uint64_t expected_manifest  # the newest that may have appeared
    uint64_t named_log          # the newest segment whose name is synced
    uint64_t epochs_posted

    double time
    uint64_t device, inode  # of the directory that it is for
    uint64_t lifetime       # new at each wipe. Each writer holds a lock that is named after it
    uint64_t rounds[4]      # of upkeep, by `Round`
    Epoch epochs[EPOCHS]    # a ring

@cython.final
cdef class Board:
    cdef void* mapping
    cdef size_t size, born
    cdef size_t* generation
    cdef Header* header
    cdef SeatHead* seat
    cdef readonly uint32_t token
    cdef size_t claims
    cdef Header last_checked
    cdef bint is_ours(self) noexcept
    cdef void check_words(self) noexcept
    cpdef int note_commit(self, double time) noexcept
    cpdef bint try_favour(self, double until) noexcept
    cpdef int end_favour(self, uint32_t token) noexcept
    cpdef bint try_lock(self, int lock) noexcept
    cpdef int unlock(self, int lock) noexcept
    cpdef int free(self, int lock, uint32_t token) noexcept
    cdef void sleep(self, int lock, long nanoseconds) noexcept nogil

# Only its occupant writes a seat. Its posts follow: see `posts`.
cdef struct SeatHead:
    uint32_t token, pid
    uint64_t beat           # moves while a lock's holder is getting on
    uint64_t writing_since  # its files from this number on may be in no manifest yet
    double favoured_until


cdef inline uint64_t news_in(Header* header) noexcept nogil:
    """Changes with all but the head. It is a sum so that one write tells of a manifest: a process
    could die between two.
    """
    return load(&header.news) + load(&header.manifest) + load(&header.failure)
