from random import Random

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from overlayd.wire.datagrams import EPOCH_BITS, HEADER_BYTES, REPLAY_WINDOW
from overlayd.wire.errors import ReplayError, WireError
from overlayd.wire.noise import Initiator, Responder
from overlayd.wire.session import Session

KEY = bytes(32)


def sessions():
    rng = Random(0)
    initiator = Initiator(KEY, b"", rng.randbytes(32), b"")
    answer, responder_keys = Responder(KEY, b"", initiator.message).answer(rng.randbytes(32), b"")
    return Session(initiator.finish(answer)[1], b"abc"), Session(responder_keys, b"xyz"), responder_keys


def test_the_handshake_gives_the_published_test_vector():
    """The values are those of the Cacophony project's vector for Noise_NNpsk0_25519_AESGCM_SHA256."""
    hexed = bytes.fromhex
    prologue = hexed("4a6f686e2047616c74")
    psk = hexed("54686973206973206d7920417573747269616e20706572737065637469766521")
    secret = hexed("893e28b9dc6ca8d611ab664754b8ceb7bac5117349a4439a6b0569da977c464a")
    initiator = Initiator(psk, prologue, secret, hexed("4c756477696720766f6e204d69736573"))
    assert initiator.message[32:] == hexed("7c37a89fc17813788d30df2d59501d6066f5f8aecc3406bbd9829f2d24a531b1")

    secret = hexed("bbdb4cdbd309f1a1f2e1456967fe288cadd6f712d65dc7b7793d5e63da6b375b")
    answer, far = Responder(psk, prologue, initiator.message).answer(secret, hexed("4d757272617920526f746862617264"))
    assert answer[32:] == hexed("2f29d79368ef9de4e1ae7a362fb05bf0ad668e026bf5714554497b3a720461")

    near = initiator.finish(answer)[1]
    assert near.transcript == hexed("9f3b1f9afd7767767b5b9d1069844a6154fdbdcc36dfb3e31c0fffc5c973d530")
    for keys, plain, sealed in [
        (near, "462e20412e20486179656b", "7c01e898a6201f36aecee532e29cd0b7f8ffa29d3366ad0dce39a6"),
        (far, "4361726c204d656e676572", "a9ff535aace3db6a1da1a7fb00fe2de2622bb373abad9fb42c00e0"),
    ]:
        assert Session(keys, b"abc").seal(hexed(plain))[HEADER_BYTES:] == hexed(sealed)


def test_another_key_opens_no_handshake():
    with pytest.raises(WireError, match="another key"):
        Responder(b"x" * 32, b"", Initiator(KEY, b"", bytes(range(32)), b"hello").message)


def test_a_forged_answer_does_not_spoil_the_real_one():
    initiator = Initiator(KEY, b"", bytes(range(32)), b"")
    answer, _ = Responder(KEY, b"", initiator.message).answer(b"y" * 32, b"real")
    for forged in (b"", bytes(len(answer)), answer[:-1] + bytes([answer[-1] ^ 1])):
        with pytest.raises(WireError):
            initiator.finish(forged)
    assert initiator.finish(answer)[0] == b"real"


def test_datagrams_open_once_in_any_order():
    near, far, _ = sessions()
    sealed = [(b"%d" % number, near.seal(b"%d" % number)) for number in range(REPLAY_WINDOW)]
    Random(1).shuffle(sealed)
    for plain, datagram in sealed:
        assert far.open(datagram) == plain
    for _, datagram in sealed:
        with pytest.raises(ReplayError):
            far.open(datagram)


def test_a_datagram_from_before_the_window_is_refused():
    near, far, _ = sessions()
    sealed = [near.seal(b"") for _ in range(REPLAY_WINDOW + 1)]
    far.open(sealed[-1])
    far.open(sealed[1])
    with pytest.raises(ReplayError):
        far.open(sealed[0])


def test_a_changed_datagram_is_refused_and_leaves_no_mark():
    near, far, _ = sessions()
    datagram = near.seal(b"genuine")
    for place in range(4, len(datagram)):
        with pytest.raises(WireError):
            far.open(datagram[:place] + bytes([datagram[place] ^ 0x80]) + datagram[place + 1 :])
    assert far.open(datagram) == b"genuine"


def test_keys_move_on_and_stragglers_still_open():
    near, far, keys = sessions()
    for _ in range((1 << EPOCH_BITS) - 1):
        near.seal(b"")
    last, first = near.seal(b"old key"), near.seal(b"new key")
    assert (far.open(first), far.open(last)) == (b"new key", b"old key")
    # REKEY as the specification defines it.
    new_key = AESGCM(keys.receive).encrypt(bytes(4) + b"\xff" * 8, bytes(32), b"")[:32]
    assert AESGCM(new_key).decrypt(bytes(4) + first[4:HEADER_BYTES], first[HEADER_BYTES:], None) == b"new key"
