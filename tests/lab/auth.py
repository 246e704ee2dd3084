"""Basic and Digest credentials (RFC 2617), for both ends. Credentials are `user:password`."""

import base64
import hashlib
import re


def basic(credentials: str) -> str:
    return "Basic " + base64.b64encode(credentials.encode()).decode()


def answer(challenge: str, credentials: str, method: str, url: str) -> str:
    """The Authorization header that meets a WWW-Authenticate header."""
    if challenge.startswith("Basic"):
        return basic(credentials)
    user, password = credentials.split(":")
    given = dict(re.findall(r'(\w+)="([^"]*)"', challenge))
    realm, nonce = given["realm"], given["nonce"]
    response = _md5(_md5(user, realm, password), nonce, _md5(method, url))
    fields = {"username": user, "realm": realm, "nonce": nonce, "uri": url, "response": response}
    return "Digest " + ", ".join(f'{name}="{value}"' for name, value in fields.items())


def _md5(*parts: str) -> str:
    return hashlib.md5(":".join(parts).encode()).hexdigest()
