"""Telling transient failures of a request to a bucket from permanent ones, each with its cause and remedy.

obstore gives a failure's kind only as text. That text quotes the endpoint, and a server's quotes the key, so none of it
is passed on but the status and S3's error code. The patterns hold characters that no bucket or prefix may have.
"""

import re
from typing import NamedTuple


class Fault(NamedTuple):
    is_transient: bool
    explanation: str


def _code(names: str) -> str:
    return rf"(<Code>|\(code: )({names})\b"


_STATUS = r"status code: "
_UNKNOWN_HOST = r"(?i)\"dns error\".*(not known|no address associated|no such host)"

# The first match counts.
_PERMANENT = {
    _code("NoSuchBucket|InvalidBucketName"): "there is no such bucket; make it, or check its name and AWS_ENDPOINT_URL",
    _code(r"Expired\w*Token\w*|InvalidToken\w*|TokenRefreshRequired|InvalidSecurity"): (
        "the session's token has expired or is wrong; renew AWS_SESSION_TOKEN"
    ),
    _code("InvalidIdentityToken") + r"|Failed to read (auth )?token file": (
        "the token file cannot be used; check AWS_WEB_IDENTITY_TOKEN_FILE or AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"
    ),
    _code(r"AuthorizationHeaderMalformed|InvalidRegion\w*|IllegalLocationConstraint\w*|\w+Redirect|IncorrectEndpoint")
    + rf"|(inner|kind): (Bare)?Redirect|{_STATUS}30[1278]|(?i:<Message>[^<]*\bregion\b)": (
        "the bucket is in another region; set AWS_REGION to its own, and check AWS_ENDPOINT_URL"
    ),
    _code("InvalidAccessKeyId|SignatureDoesNotMatch"): (
        "the key is wrong; check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    ),
    _code("RequestTimeTooSkewed"): "this machine's clock is far from the store's; set it",
    _code(r"\w*(Quota|StorageFull)\w*") + rf"|{_STATUS}507": "the bucket is full; free space in it, or raise its quota",
    _code("InvalidObjectState"): "the run has been archived; restore its objects to a class that can be read",
    _code("AccessDenied") + rf"|{_STATUS}40[13]": "the key may not do this; let it list, read, write and delete there",
    rf"{_STATUS}501": "the store lacks conditional writes; use one that has them",
    rf"{_STATUS}407|ProxyAuthRequired,": "the proxy asks for a password; give it in HTTPS_PROXY, or set NO_PROXY",
    r"InvalidCertificate\(\s*NotValidForName": (
        "the store's certificate is for another host; use a name that it lists in AWS_ENDPOINT_URL"
    ),
    r"InvalidCertificate\(\s*(Expired|NotValidYet)": (
        "the store's certificate is out of date; have it renewed, or set this machine's clock"
    ),
    r"InvalidCertificate\(.*CaUsedAsEndEntity": (
        "the store shows a CA's certificate as its own; give it one with CA:FALSE, and set AWS_CA_BUNDLE to its signer"
    ),
    r"InvalidCertificate\(": "the store's certificate is not trusted; set AWS_CA_BUNDLE to the PEM file of its CA",
    r"InvalidMessage\(": "the store does not speak TLS on that port; check it, or use http:// in AWS_ENDPOINT_URL",
    rf"{_STATUS}4\d\d.*HTTP request[\w ]* HTTPS|Parse\(\s*Version": (
        "the store does not speak plain HTTP on that port; use https:// in AWS_ENDPOINT_URL, and check the port"
    ),
    r"PeerIncompatible\(|AlertReceived\(\s*(HandshakeFailure|ProtocolVersion|CertificateRequired|UnrecognisedName)": (
        "the store refuses the TLS handshake; check AWS_ENDPOINT_URL, and that it has TLS 1.2 and wants no certificate"
    ),
    r"kind: Builder": "an address is no URL; check AWS_ENDPOINT_URL and the other AWS_ variables that hold one",
}
_TRANSIENT = {
    r"kind: Timeout": "is too slow",
    _code("RequestTimeout|IncompleteBody|BadDigest|InternalError|SlowDown|NoSuchUpload|IDPCommunicationError")
    + rf"|{_STATUS}(408|409|429|499|5\d\d)|inner: Response \{{": "keeps answering {status}",
    r"HttpError \{": "does not answer",
}


def diagnose(error: Exception, has_answered: bool) -> Fault:
    """Classify an error. An unknown one is permanent, since a scheduler would restart a run for ever on a transient
    one.

    A host's name may vanish during an outage, so it counts as mistyped only if the store has never answered.
    """
    text = " ".join(str(error).split())
    found = re.findall(rf"{_STATUS}(\d{{3}})", text)[:1] + re.findall(r"<Code>([A-Za-z]{1,40})</Code>", text)[:1]
    status = " ".join(found)
    for signs, explanation in _PERMANENT.items():
        if re.search(signs, text):
            return Fault(False, explanation)
    if not has_answered and re.search(_UNKNOWN_HOST, text):
        return Fault(False, "the store's host name is unknown; check AWS_ENDPOINT_URL and AWS_REGION")
    for signs, cause in _TRANSIENT.items():
        if re.search(signs, text):
            remedy = "Nothing in it is lost; run again when it is back, or check AWS_ENDPOINT_URL"
            return Fault(True, f"the store {cause.format(status=status or 'with an error')}. {remedy}")
    cause = f"the store refuses the request ({status})" if status else "the answer is not that of an S3 store"
    return Fault(False, f"{cause}; check that AWS_ENDPOINT_URL is its S3 API, the other AWS_ variables and its rules")
