cimport cython
from libc.stdint cimport uint32_t, uint64_t

from lsm.base.hooks cimport step

cdef extern from *:
    """
    #define lsm_load(at) (lsm_step("load", #at), __atomic_load_n(at, __ATOMIC_SEQ_CST))
    #define lsm_store(at, to) (lsm_step("store", #at), __atomic_store_n(at, to, __ATOMIC_RELEASE))
    #define lsm_add(at, more) (lsm_step("add", #at), __sync_fetch_and_add(at, more))
    #define lsm_swap(at, old, to) (lsm_step("swap", #at), __sync_bool_compare_and_swap(at, old, to))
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
    uint64_t load "lsm_load"(uint64_t*) noexcept nogil
    uint32_t load32 "lsm_load"(uint32_t*) noexcept nogil
    void store "lsm_store"(uint64_t*, uint64_t) noexcept nogil
    uint64_t add "lsm_add"(uint64_t*, uint64_t) noexcept nogil
    bint swap "lsm_swap"(uint64_t*, uint64_t, uint64_t) noexcept nogil
    bint swap32 "lsm_swap"(uint32_t*, uint32_t, uint32_t) noexcept nogil
    void fence "lsm_fence"() noexcept nogil
    void relax "lsm_relax"() noexcept nogil
    void sleep_on "lsm_sleep_on"(uint32_t*, uint32_t, long nanoseconds) noexcept nogil
    void wake "lsm_wake"(uint32_t*) noexcept nogil

cdef enum:
    NOTES = 64       # the bytes before the header, which are `lock_file`'s
    LAYOUT = 1
    COMMIT = 0       # the lock of that number. The others go by their `locks.Rank`
    LOCKS = 16
    POSTS = 63       # the last stands for all the snapshots that found no room
    FILE_NAME = 220
    FIRST_POSTS = 2  # that a small seat starts with
    WAITERS = 1      # in a lock's word, whose other bits are its holder's token

# Each group has a cache line to itself.
cdef struct Header:
    uint64_t layout    # zero until a writer has filled in the rest
    uint64_t pid       # of the process that wiped the board
    uint64_t manifest  # the newest that is known to be durable
    uint64_t next_file
    uint64_t failure   # the errno of a sync
    uint64_t seen      # a snapshot of the present must be of this commit or a later one
    uint64_t watermark
    double watermark_time

    uint64_t head      # where the log ends: a `Tail.position`
    uint64_t news      # changes with the manifest, a failure, or a wipe
    uint32_t appending # a frame may lie beyond the head
    uint32_t favoured  # the token that all other writers wait for
    double favoured_until
    uint32_t locks[LOCKS]
    uint64_t synced_seq
    uint64_t expected_manifest  # the newest that may have appeared
    double commit_time          # of the last commit, or infinity if that is not known
    uint64_t unused

    double time

cdef struct Post:
    uint64_t seq_after  # zero in a free place
    double time, created
    uint32_t line
    unsigned char is_feed, is_firm  # a firm one has passed its own check
    unsigned char unused[2]
    unsigned char is_named, width, size, is_cut  # the last three are of the file's name
    unsigned char file[FILE_NAME]

cdef struct Seat:
    uint32_t token, pid
    uint64_t beat           # moves while a lock's holder is getting on
    uint64_t writing_since  # its files from this number on may be in no manifest yet
    uint64_t posts_used
    Post posts[POSTS]

@cython.final
cdef class Board:
    cdef void* mapping
    cdef size_t size, born
    cdef size_t* generation
    cdef Header* header
    cdef Seat* seat
    cdef readonly uint32_t token
    cdef uint64_t free_posts
    cdef size_t users[POSTS]
    cdef size_t claims, seat_offset, room
    cdef int lock_fd
    cdef Header last_checked
    cdef void check_words(self) noexcept
    cdef bint has_room(self, int place) noexcept
    cdef void affirm(self, int place) noexcept
    cdef bint is_ours(self) noexcept
    cpdef bint try_lock(self, int lock) noexcept
    cpdef int unlock(self, int lock) noexcept
    cpdef int free(self, int lock, uint32_t token) noexcept
    cpdef int note_commit_time(self, double time) noexcept
    cdef void sleep(self, int lock, long nanoseconds) noexcept nogil
    cdef int post(self, Post* pin, str file) noexcept
    cdef void withdraw(self, int place) noexcept


cdef inline uint64_t raise_to(uint64_t* word, uint64_t value) noexcept nogil:
    cdef uint64_t old = load(word)
    while old < value and not swap(word, old, value):
        old = load(word)
    return max(old, value)

cdef inline double raise_time(double* word, double time) noexcept nogil:
    cdef uint64_t old = load(<uint64_t*>word)
    while (<double*>&old)[0] < time and not swap(<uint64_t*>word, old, (<uint64_t*>&time)[0]):
        old = load(<uint64_t*>word)
    return max((<double*>&old)[0], time)
