"""AES-256-GCM between buffers, by the `cryptography` package. cipher.pyx is compiled in place of this."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from overlayd.wire.buffers import Buffer
from overlayd.wire.noise import TAG_BYTES

LIBRARY = "cryptography"


class Cipher:
    """One key. The nonce is Noise's: four zero bytes and a counter."""

    def __init__(self, key: bytes) -> None:
        self._aead = AESGCM(key)

    def seal(self, counter: int, plain: Buffer, size: int, target: Buffer, at: int) -> None:
        """Writes the first `size` bytes of `plain` to the target, encrypted and followed by their tag."""
        target.write(at, self._aead.encrypt(counter.to_bytes(12), plain.read(0, size), None), 0, size + TAG_BYTES)

    def open(self, counter: int, buffer: Buffer, at: int, size: int) -> bool:
        """Decrypts `size` bytes in place, and says whether the tag behind them is right. If not, they are spoilt."""
        try:
            plain = self._aead.decrypt(counter.to_bytes(12), buffer.read(at, size + TAG_BYTES), None)
        except InvalidTag:
            return False
        buffer.write(at, plain, 0, size)
        return True
