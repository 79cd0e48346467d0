# cython: language_level=3, boundscheck=False, wraparound=False, binding=False, auto_pickle=False
"""reader.py for Linux, on recvmmsg. Python's own calls cost more than the protocol does when the caches are cold."""

from libc.stdint cimport int64_t, uint16_t, uint8_t
from libc.string cimport memcmp, memcpy
from posix.time cimport CLOCK_REALTIME, clock_gettime, timespec, timeval
from posix.uio cimport iovec

cdef extern from "<sys/socket.h>":
    enum: AF_INET, AF_INET6, MSG_DONTWAIT, SOL_SOCKET
    struct msghdr:
        void *msg_name
        unsigned int msg_namelen
        iovec *msg_iov
        size_t msg_iovlen
        void *msg_control
        size_t msg_controllen
    struct mmsghdr:
        msghdr msg_hdr
        unsigned int msg_len
    struct cmsghdr:
        size_t cmsg_len
        int cmsg_level, cmsg_type
    cmsghdr *CMSG_FIRSTHDR(msghdr *header)
    cmsghdr *CMSG_NXTHDR(msghdr *header, cmsghdr *control)
    unsigned char *CMSG_DATA(cmsghdr *control)
    size_t CMSG_LEN(size_t size)
    int recvmmsg(int descriptor, mmsghdr *messages, unsigned int count, int flags, timespec *timeout)

cdef extern from "<arpa/inet.h>":
    enum: INET6_ADDRSTRLEN
    struct in6_addr:
        uint8_t s6_addr[16]
    struct in_addr:
        pass
    struct sockaddr_in:
        in_addr sin_addr
    struct sockaddr_in6:
        int sin6_family
        uint16_t sin6_port
        in6_addr sin6_addr
    bint IN6_IS_ADDR_V4MAPPED(in6_addr *address)
    const char *inet_ntop(int family, const void *address, char *text, unsigned int size)
    uint16_t ntohs(uint16_t number)

cdef enum:
    BATCH = 16
    ROOM_BYTES = 2048
    CONTROL_WORDS = 12
    LONGEST_WAIT_US = 10_000_000
    REMEMBERED = 128  # senders, whose addresses then need no formatting

BATCH_DATAGRAMS = BATCH


cdef class Reader:
    cdef object _socket
    cdef dict _dialled
    cdef list _addresses
    cdef mmsghdr _messages[BATCH]
    cdef iovec _parts[BATCH]
    cdef sockaddr_in6 _senders[BATCH]  # an IPv4 address is shorter, and has its family and port in the same places
    cdef int64_t _controls[BATCH][CONTROL_WORDS]
    cdef sockaddr_in6 _known[REMEMBERED]
    cdef char _rooms[BATCH][ROOM_BYTES]

    def __init__(self, sock, dict dialled not None):
        self._socket, self._dialled, self._addresses = sock, dialled, [None] * REMEMBERED
        cdef int place
        for place in range(BATCH):
            self._parts[place].iov_base = &self._rooms[place][0]
            self._parts[place].iov_len = ROOM_BYTES
            self._messages[place].msg_hdr.msg_iov = &self._parts[place]
            self._messages[place].msg_hdr.msg_iovlen = 1
            self._messages[place].msg_hdr.msg_name = &self._senders[place]
            self._messages[place].msg_hdr.msg_control = &self._controls[place][0]
            self._make_room(place)

    def take(self):
        cdef int place, count = recvmmsg(self._socket.fileno(), self._messages, BATCH, MSG_DONTWAIT, NULL)
        cdef timespec now
        clock_gettime(CLOCK_REALTIME, &now)
        batch = []
        for place in range(count):
            batch.append(self._unpack(place, <int64_t>now.tv_sec * 1_000_000 + now.tv_nsec // 1000))
            self._make_room(place)
        return batch

    cdef void _make_room(self, int place) noexcept:
        """The kernel overwrites these with the sizes that it used."""
        self._messages[place].msg_hdr.msg_namelen = sizeof(sockaddr_in6)
        self._messages[place].msg_hdr.msg_controllen = sizeof(self._controls[0])

    cdef tuple _unpack(self, int place, int64_t now_us):
        cdef msghdr *header = &self._messages[place].msg_hdr
        cdef cmsghdr *control = CMSG_FIRSTHDR(header)
        cdef timeval stamp
        cdef int64_t waited_us = 0
        address = self._address(&self._senders[place], header.msg_namelen)
        while control != NULL:
            if control.cmsg_level != SOL_SOCKET:
                data = CMSG_DATA(control)[: control.cmsg_len - CMSG_LEN(0)]
                self._dialled[address] = control.cmsg_level, control.cmsg_type, data
            elif control.cmsg_len == CMSG_LEN(sizeof(stamp)):
                memcpy(&stamp, CMSG_DATA(control), sizeof(stamp))
                waited_us = now_us - <int64_t>stamp.tv_sec * 1_000_000 - stamp.tv_usec
            control = CMSG_NXTHDR(header, control)
        datagram = self._rooms[place][: self._messages[place].msg_len]
        return datagram, address, waited_us if 0 < waited_us < LONGEST_WAIT_US else 0

    cdef object _address(self, sockaddr_in6 *sender, size_t size):
        cdef size_t at, place = 0
        for at in range(size):
            place = 31 * place + (<uint8_t *>sender)[at]
        place %= REMEMBERED
        if self._addresses[place] is None or memcmp(&self._known[place], sender, size):
            self._addresses[place] = _host(sender), ntohs(sender.sin6_port)
            memcpy(&self._known[place], sender, size)
        return self._addresses[place]


cdef str _host(sockaddr_in6 *sender):
    cdef char text[INET6_ADDRSTRLEN]
    if sender.sin6_family == AF_INET:
        inet_ntop(AF_INET, &(<sockaddr_in *>sender).sin_addr, text, sizeof(text))
    elif IN6_IS_ADDR_V4MAPPED(&sender.sin6_addr):
        inet_ntop(AF_INET, &sender.sin6_addr.s6_addr[12], text, sizeof(text))
    else:
        inet_ntop(AF_INET6, &sender.sin6_addr, text, sizeof(text))
    return text.decode("ascii")
