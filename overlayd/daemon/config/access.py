"""Who may use the client port: by token, by user and password, and by TLS."""

import hmac
import ssl
from collections.abc import Mapping

from overlayd.daemon.config.files import SettingsError
from overlayd.daemon.config.settings import Settings
from overlayd.text import quoted


def is_secret(given: object, secret: str | None) -> bool:
    """Compares in a time that does not tell how much was right.

    A client that reads its secret from a file often sends the line's end too, which no secret has.
    """
    if secret is None or not isinstance(given, str):
        return False
    return hmac.compare_digest(given.rstrip("\r\n").encode(errors="surrogatepass"), secret.encode())


def needs_credentials(settings: Settings) -> bool:
    return settings.token is not None or settings.user is not None


def admits(settings: Settings, connect: Mapping[str, object]) -> bool:
    """Judges the options of a CONNECT."""
    by_password = is_secret(connect.get("user"), settings.user) & is_secret(connect.get("pass"), settings.password)
    return by_password or is_secret(connect.get("auth_token"), settings.token) or not needs_credentials(settings)


def tls_context(settings: Settings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    files = f"--tls-cert {quoted(str(settings.tls_cert), 200)}"
    if settings.tls_key is not None:
        files += f" with --tls-key {quoted(str(settings.tls_key), 200)}"
    try:
        # Without a password to try, OpenSSL would ask for one at the terminal.
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
        if settings.tls_ca is not None:
            files = f"--tls-ca {quoted(str(settings.tls_ca), 200)}"
            context.load_verify_locations(settings.tls_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except ssl.SSLError as error:
        cause = "the key is not the certificate's" if "MISMATCH" in str(error) else "not all there in unencrypted PEM"
        raise SettingsError(f"{files}: {cause}") from None
    except OSError as error:
        raise SettingsError(f"{files}: {error.strerror}") from None
    return context
