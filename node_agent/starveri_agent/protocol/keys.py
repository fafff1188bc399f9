"""Identities, and the keys that two of them share."""

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

_SALT = b"StarVeri 1"


class MacKey:
    """An HMAC-SHA256 key. It keeps only the keyed state, which cannot be printed."""

    def __init__(self, secret: bytes) -> None:
        self._keyed = HMAC(secret, SHA256())

    def mac(self, message: bytes, length: int) -> bytes:
        # Copying the keyed state costs a third of setting the key again.
        state = self._keyed.copy()
        state.update(message)
        return state.finalize()[:length]


class Identity:
    """A node's X25519 key pair, and its peers' public keys. The private key never leaves it."""

    def __init__(self, node: int, private_key: X25519PrivateKey | None = None) -> None:
        self.node = node
        self._private_key = private_key or X25519PrivateKey.generate()
        self._public_keys: dict[int, bytes] = {}
        self._shared_secrets: dict[int, bytes] = {}
        self._link_keys: dict[int, MacKey] = {}
        self._recent_peers: set[int] = set()

    @property
    def public_key(self) -> bytes:
        return self._private_key.public_key().public_bytes_raw()

    def learn(self, peer: int, public_key: bytes) -> None:
        if self._public_keys.get(peer) != public_key:
            self.forget(peer)
            self._public_keys[peer] = public_key

    def forget(self, peer: int) -> None:
        for keys in (self._public_keys, self._shared_secrets, self._link_keys):
            keys.pop(peer, None)

    def forget_idle_keys(self) -> None:
        """Those not used since the last call. They can be derived again, and would pile up."""
        for keys in (self._shared_secrets, self._link_keys):
            for peer in keys.keys() - self._recent_peers:
                del keys[peer]
            if not keys:
                keys.clear()  # only this frees its table
        self._recent_peers.clear()
        self._public_keys = dict(self._public_keys.items())  # a table never shrinks by itself

    def knows(self, peer: int) -> bool:
        return peer in self._public_keys

    def key_with(self, peer: int, purpose: bytes) -> MacKey:
        return MacKey(self.secret_with(peer, purpose))

    def secret_with(self, peer: int, purpose: bytes) -> bytes:
        """The 32 bytes that only this node and the peer can derive for that purpose."""
        self._recent_peers.add(peer)
        if peer not in self._shared_secrets:
            public_key = X25519PublicKey.from_public_bytes(self._public_keys[peer])
            self._shared_secrets[peer] = self._private_key.exchange(public_key)
        return HKDF(SHA256(), 32, _SALT, purpose).derive(self._shared_secrets[peer])

    def link_key(self, neighbour: int) -> MacKey:
        self._recent_peers.add(neighbour)
        if neighbour not in self._link_keys:
            self._link_keys[neighbour] = self.key_with(neighbour, b"probe")
        return self._link_keys[neighbour]
