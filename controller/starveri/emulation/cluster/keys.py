"""The two keys of a run. A worker trusts only the controller's, and the controller only theirs."""

from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from starveri.emulation.cluster.remote_command import TRUSTED_MARK

_PEM = serialization.Encoding.PEM
# They live as long as the run, and the hosts' calendars need not agree.
_VALID = datetime(2000, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)


def new_keys() -> tuple[bytes, bytes]:
    """The controller's file and the workers': the own key and certificate, then the other's."""
    (controller, of_controller), (worker, of_worker) = map(_new_key, ("controller", "worker"))
    return (
        controller + of_controller + TRUSTED_MARK + of_worker,
        worker + of_worker + TRUSTED_MARK + of_controller,
    )


def _new_key(role: str) -> tuple[bytes, bytes]:
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"starveri {role}")])
    draft = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), *_VALID
    )
    form = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return key.private_bytes(_PEM, *form), draft.sign(key, hashes.SHA256()).public_bytes(_PEM)
