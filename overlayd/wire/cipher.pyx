# cython: language_level=3, binding=False, auto_pickle=False
"""cipher.py with one OpenSSL context for each key, which saves expanding the key for every datagram.

OpenSSL is looked up when the module loads, so building needs none of its headers. Without it `cryptography` serves.
"""

import sys

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from libc.string cimport memset
from posix.dlfcn cimport RTLD_NOW, dlopen, dlsym

cdef enum:
    KEY_BYTES = 32
    NONCE_BYTES = 12
    TAG_BYTES = 16
    # From openssl/evp.h. They and the functions below are the same in all versions from 1.1 on.
    EVP_CTRL_AEAD_GET_TAG = 0x10
    EVP_CTRL_AEAD_SET_TAG = 0x11

ctypedef unsigned char byte

cdef struct Evp:
    void* (*aes_256_gcm)() noexcept
    void* (*new)() noexcept
    void (*free)(void* context) noexcept
    int (*init)(void* context, void* cipher, void* engine, const byte* key, const byte* nonce, int encrypts) noexcept
    int (*update)(void* context, byte* target, int* written, const byte* source, int size) noexcept
    int (*final)(void* context, byte* target, int* written) noexcept
    int (*control)(void* context, int command, int size, void* argument) noexcept

cdef Evp evp


cdef bint _load(bytes path):
    cdef void* library = dlopen(path, RTLD_NOW)
    if library == NULL:
        return False
    (<void**>&evp.aes_256_gcm)[0] = dlsym(library, "EVP_aes_256_gcm")
    (<void**>&evp.new)[0] = dlsym(library, "EVP_CIPHER_CTX_new")
    (<void**>&evp.free)[0] = dlsym(library, "EVP_CIPHER_CTX_free")
    (<void**>&evp.init)[0] = dlsym(library, "EVP_CipherInit_ex")
    (<void**>&evp.update)[0] = dlsym(library, "EVP_CipherUpdate")
    (<void**>&evp.final)[0] = dlsym(library, "EVP_CipherFinal_ex")
    (<void**>&evp.control)[0] = dlsym(library, "EVP_CIPHER_CTX_ctrl")
    return evp.aes_256_gcm and evp.new and evp.free and evp.init and evp.update and evp.final and evp.control


cdef str _find_library():
    """Python's own OpenSSL comes first: it is in memory already, and a lookup in `_hashlib` reaches it."""
    import hashlib  # loads _hashlib, if this Python has it

    own = getattr(sys.modules.get("_hashlib"), "__file__", None)
    for path in ([own] if own else []) + (["libcrypto.so.3", "libcrypto.so.1.1"] if sys.platform == "linux" else []):
        if _load(path.encode(errors="surrogateescape")):
            return "openssl"
    return "cryptography"


LIBRARY = _find_library()


cdef inline void _write_nonce(byte* nonce, int64_t counter) noexcept:
    cdef int place
    memset(nonce, 0, NONCE_BYTES)
    for place in range(8):
        nonce[NONCE_BYTES - 1 - place] = counter >> 8 * place & 0xFF


cdef class Cipher:
    def __cinit__(self, bytes key not None):
        if len(key) != KEY_BYTES:
            raise ValueError(f"a key has {KEY_BYTES} bytes, not {len(key)}")
        if LIBRARY == "openssl":
            self._context = evp.new()
        if self._context == NULL or evp.init(self._context, evp.aes_256_gcm(), NULL, key, NULL, 1) != 1:
            self._aead = AESGCM(key)

    def __dealloc__(self):
        if self._context != NULL:
            evp.free(self._context)

    cdef int seal(self, int64_t counter, Buffer plain, int size, Buffer target, int64_t at) except -1:
        cdef byte nonce[NONCE_BYTES]
        cdef int written
        _write_nonce(nonce, counter)
        plain.check(0, size)
        target.check(at, size + TAG_BYTES)
        if self._aead is not None:
            target.write(at, self._aead.encrypt(nonce[:NONCE_BYTES], plain.read(0, size), None), 0, size + TAG_BYTES)
        elif not (
            evp.init(self._context, NULL, NULL, NULL, nonce, 1) == 1
            and evp.update(self._context, target.data + at, &written, plain.data, size) == 1
            and evp.final(self._context, target.data + at + size, &written) == 1
            and evp.control(self._context, EVP_CTRL_AEAD_GET_TAG, TAG_BYTES, target.data + at + size) == 1
        ):
            memset(target.data + at, 0, size + TAG_BYTES)
            raise RuntimeError("OpenSSL failed to seal a datagram")
        return 0

    cdef bint open(self, int64_t counter, Buffer buffer, int64_t at, int size) except -1:
        cdef byte nonce[NONCE_BYTES]
        cdef int written
        _write_nonce(nonce, counter)
        buffer.check(at, size)
        buffer.check(at + size, TAG_BYTES)
        if self._aead is None:
            return (
                evp.init(self._context, NULL, NULL, NULL, nonce, 0) == 1
                and evp.control(self._context, EVP_CTRL_AEAD_SET_TAG, TAG_BYTES, buffer.data + at + size) == 1
                and evp.update(self._context, buffer.data + at, &written, buffer.data + at, size) == 1
                and evp.final(self._context, buffer.data + at + size, &written) == 1
            )
        try:
            buffer.write(at, self._aead.decrypt(nonce[:NONCE_BYTES], buffer.read(at, size + TAG_BYTES), None), 0, size)
        except InvalidTag:
            return False
        return True
