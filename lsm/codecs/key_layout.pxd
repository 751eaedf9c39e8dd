# The bytes of typed keys. Numbers are big-endian.
#
#   str       UTF-8
#   int       from zero up, a length and digits: one byte 0x80 + n for n < 127 digits, else 0xFF
#             and n in two bytes. A negative one is the bitwise complement of the encoding of ~n
#   float     IEEE 754 in 8 bytes: all bits flipped if negative, else only the sign
#   date      days since 0001-01-01, in 4 bytes
#   datetime  microseconds since 0001-01-01 00:00 UTC, in 8 bytes
#   uuid      its 16 bytes
#
# A tuple is its elements in a row, each a tag and a body that ends itself, so a tuple's encoding
# is a prefix of exactly the tuples that start with it. In str and bytes, 0x00 becomes 0x00 0xFF,
# and 0x00 0x01 ends them. END closes an inner tuple. Elements of different types sort by tag.

from libc.stdint cimport int64_t, uint64_t

cdef enum:
    END = 0
    NONE = 1
    BYTES = 2
    STR = 3
    TUPLE = 4
    INT = 5
    FLOAT = 6
    FALSE = 7
    TRUE = 8
    DATE = 9
    DATETIME = 10
    UUID = 11

cdef enum:
    MAX_NESTING = 100
    LONG_INT = 0x7F  # digits, from which the length takes three bytes
    DAYS = 3652059  # in the years 1 to 9999

cdef extern from *:
    const uint64_t SIGN_BIT "((uint64_t)1 << 63)"
    const int64_t MICROSECONDS_A_DAY "((int64_t)86400000000)"
