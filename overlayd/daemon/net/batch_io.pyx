# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, binding=False, auto_pickle=False
"""batch_io.py for Linux, on recvmmsg and sendmmsg, with the kernel joining (GRO) and cutting (GSO) runs of datagrams."""

from libc.stdint cimport int64_t, uint16_t, uint8_t
from libc.string cimport memcmp, memcpy, memset
from posix.time cimport CLOCK_REALTIME, clock_gettime, timespec, timeval
from posix.uio cimport iovec

from overlayd.wire.buffers cimport Datagrams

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
    size_t CMSG_SPACE(size_t size)
    int recvmmsg(int descriptor, mmsghdr *messages, unsigned int count, int flags, timespec *timeout)
    int sendmmsg(int descriptor, mmsghdr *messages, unsigned int count, int flags)

cdef extern from "<arpa/inet.h>":
    enum: INET6_ADDRSTRLEN, IPPROTO_IPV6, IPPROTO_UDP
    struct in6_addr:
        uint8_t s6_addr[16]
    struct in_addr:
        pass
    struct sockaddr_in:
        in_addr sin_addr
    struct sockaddr_in6:  # an IPv4 address is shorter, and has its family and port in the same places
        int sin6_family
        uint16_t sin6_port
        in6_addr sin6_addr
    bint IN6_IS_ADDR_V4MAPPED(in6_addr *address)
    const char *inet_ntop(int family, const void *address, char *text, unsigned int size)
    int inet_pton(int family, const char *text, void *address)
    uint16_t ntohs(uint16_t number)
    uint16_t htons(uint16_t number)

cdef enum:
    READ_BATCH = 16
    WRITE_BATCH = 64
    SEGMENTS = 48
    ROOM_BYTES = 1 << 16
    STRIDE_BYTES = ROOM_BYTES + 1280  # so that the starts of the messages do not compete for one set of the cache
    CONTROL_WORDS = 16
    MAX_INFO_BYTES = 20  # struct in6_pktinfo
    LONGEST_WAIT_US = 10_000_000
    REMEMBERED = 128  # senders, whose addresses then need no formatting
    UDP_SEGMENT = 103

BATCH_MESSAGES = READ_BATCH
MAX_SEGMENTS = SEGMENTS
Ancillary = tuple[int, int, bytes]

cdef struct Message:
    iovec part
    sockaddr_in6 peer
    int64_t control[CONTROL_WORDS]


cdef class BatchIo:
    cdef public bint can_segment
    cdef object _socket, _sources, _source_of, _is_unsegmented
    cdef bint _is_ipv6
    cdef list _addresses
    cdef sockaddr_in6 _known[REMEMBERED]
    cdef mmsghdr _headers[WRITE_BATCH]
    cdef Message _messages[WRITE_BATCH]

    def __init__(self, sock, sources, unsegmented):
        self._socket, self._is_ipv6, self._addresses = sock, sock.family == AF_INET6, [None] * REMEMBERED
        self._sources, self._source_of, self._is_unsegmented = sources, sources.get, unsegmented.get
        cdef int place
        for place in range(WRITE_BATCH):
            self._headers[place].msg_hdr.msg_iov = &self._messages[place].part
            self._headers[place].msg_hdr.msg_iovlen = 1
            self._headers[place].msg_hdr.msg_name = &self._messages[place].peer
            self._headers[place].msg_hdr.msg_control = &self._messages[place].control[0]

    def receive(self, Datagrams batch not None):
        cdef int place, count
        cdef timespec now
        batch.buffer.reserve(READ_BATCH * STRIDE_BYTES)
        for place in range(READ_BATCH):
            self._messages[place].part.iov_base = batch.buffer.data + place * STRIDE_BYTES
            self._messages[place].part.iov_len = ROOM_BYTES
            self._headers[place].msg_hdr.msg_namelen = sizeof(sockaddr_in6)
            self._headers[place].msg_hdr.msg_controllen = sizeof(self._messages[0].control)
        count = recvmmsg(self._socket.fileno(), self._headers, READ_BATCH, MSG_DONTWAIT, NULL)
        clock_gettime(CLOCK_REALTIME, &now)
        for place in range(count):
            self._unpack(batch, place, <int64_t>now.tv_sec * 1_000_000 + now.tv_nsec // 1000)
        return count == READ_BATCH

    cdef int _unpack(self, Datagrams batch, int place, int64_t now_us) except -1:
        cdef msghdr *header = &self._headers[place].msg_hdr
        cdef cmsghdr *control = CMSG_FIRSTHDR(header)
        cdef timeval stamp
        cdef int64_t waited_us = 0
        cdef int start = 0, total = self._headers[place].msg_len, size = total
        address = self._address(&self._messages[place].peer, header.msg_namelen)
        while control != NULL:
            if control.cmsg_level == IPPROTO_UDP and control.cmsg_len == CMSG_LEN(sizeof(size)):
                memcpy(&size, CMSG_DATA(control), sizeof(size))
            elif control.cmsg_level != SOL_SOCKET:
                self._note_source(address, control)
            elif control.cmsg_len == CMSG_LEN(sizeof(stamp)):
                memcpy(&stamp, CMSG_DATA(control), sizeof(stamp))
                waited_us = now_us - <int64_t>stamp.tv_sec * 1_000_000 - stamp.tv_usec
            control = CMSG_NXTHDR(header, control)
        while True:
            batch.add(place * STRIDE_BYTES + start, min(size, total - start), address)
            batch.set_waited_us(batch.count - 1, waited_us if 0 < waited_us < LONGEST_WAIT_US else 0)
            start += size
            if start >= total or size <= 0:
                return 0

    cdef int _note_source(self, address, cmsghdr *control) except -1:
        cdef unsigned char *info = CMSG_DATA(control)
        cdef size_t size = control.cmsg_len - CMSG_LEN(0)
        cdef bytes known
        if size != (20 if control.cmsg_level == IPPROTO_IPV6 else 12):
            return 0
        memset(info + size - 4, 0, 4)
        if control.cmsg_level != IPPROTO_IPV6:
            memset(info, 0, 4)
        source = self._source_of(address)
        known = b"" if source is None else source[2]
        if <size_t>len(known) != size or memcmp(<char *>known, info, size):
            self._sources.put(address, (control.cmsg_level, control.cmsg_type, info[:size]))
        return 0

    cdef object _address(self, sockaddr_in6 *sender, size_t size):
        cdef size_t at, place = 0
        for at in range(size):
            place = 31 * place + (<uint8_t *>sender)[at]
        place %= REMEMBERED
        if self._addresses[place] is None or memcmp(&self._known[place], sender, size):
            self._addresses[place] = _host(sender), ntohs(sender.sin6_port)
            memcpy(&self._known[place], sender, size)
        return self._addresses[place]

    def send(self, Datagrams batch not None, int64_t first):
        cdef int64_t starts[WRITE_BATCH + 1]  # the first datagram of each message
        cdef int count, sent
        while first < batch.count:
            count, starts[0] = 0, first
            while count < WRITE_BATCH and starts[count] < batch.count:
                starts[count + 1] = self._pack(batch, starts[count], count)
                if starts[count + 1] == starts[count]:
                    break
                count += 1
            sent = max(0, sendmmsg(self._socket.fileno(), self._headers, count, MSG_DONTWAIT))
            first = starts[sent]
            if sent < WRITE_BATCH:
                break
        return first

    cdef int64_t _pack(self, Datagrams batch, int64_t first, int place) except -1:
        """Makes a message of the run of datagrams that begins at `first`, and gives the end of that run."""
        cdef msghdr *header = &self._headers[place].msg_hdr
        cdef int64_t end = first + 1, start = batch.start(first), total = batch.size(first)
        cdef uint16_t size = total
        cdef bytes info
        address = batch.peers[first]
        if not self._write_address(address, &self._messages[place].peer):
            return first
        # Only the last datagram of a run may be shorter than the others.
        while (
            self.can_segment
            and end < min(batch.count, first + SEGMENTS)
            and total == (end - first) * size
            and batch.peers[end] is address
            and 0 < batch.size(end) <= size
            and batch.start(end) == start + total
            and (end > first + 1 or not self._is_unsegmented(address))
        ):
            total += batch.size(end)
            end += 1
        batch.buffer.check(start, total)
        self._messages[place].part.iov_base = batch.buffer.data + start
        self._messages[place].part.iov_len = total
        header.msg_namelen = sizeof(sockaddr_in6) if self._is_ipv6 else sizeof(sockaddr_in)
        header.msg_controllen = 0
        if end > first + 1:
            _add_control(header, IPPROTO_UDP, UDP_SEGMENT, &size, sizeof(size))
        source = self._source_of(address)
        if source is not None:
            info = source[2]
            _add_control(header, source[0], source[1], <char *>info, min(len(info), MAX_INFO_BYTES))
        return end

    cdef bint _write_address(self, address, sockaddr_in6 *peer) except -1:
        cdef bytes host = (<str?>address[0]).encode()
        memset(peer, 0, sizeof(sockaddr_in6))
        peer.sin6_family, peer.sin6_port = AF_INET6 if self._is_ipv6 else AF_INET, htons(address[1])
        if not self._is_ipv6:
            return inet_pton(AF_INET, host, &(<sockaddr_in *>peer).sin_addr) == 1
        if inet_pton(AF_INET, host, &peer.sin6_addr.s6_addr[12]) == 1:
            peer.sin6_addr.s6_addr[10] = peer.sin6_addr.s6_addr[11] = 0xFF
            return True
        return inet_pton(AF_INET6, host, &peer.sin6_addr) == 1


cdef void _add_control(msghdr *header, int level, int kind, void *data, size_t size) noexcept:
    cdef cmsghdr *control = <cmsghdr *>(<char *>header.msg_control + header.msg_controllen)
    control.cmsg_level, control.cmsg_type, control.cmsg_len = level, kind, CMSG_LEN(size)
    memcpy(CMSG_DATA(control), data, size)
    header.msg_controllen += CMSG_SPACE(size)


cdef str _host(sockaddr_in6 *sender):
    cdef char text[INET6_ADDRSTRLEN]
    if sender.sin6_family == AF_INET:
        inet_ntop(AF_INET, &(<sockaddr_in *>sender).sin_addr, text, sizeof(text))
    elif IN6_IS_ADDR_V4MAPPED(&sender.sin6_addr):
        inet_ntop(AF_INET, &sender.sin6_addr.s6_addr[12], text, sizeof(text))
    else:
        inet_ntop(AF_INET6, &sender.sin6_addr, text, sizeof(text))
    return text.decode("ascii")
