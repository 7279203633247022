import ipaddress
import ssl
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import zigzag_client as zigzag
from tests.client.proxy import Proxy


@pytest.fixture
def certificate_file(tmp_path):
    """A self-signed certificate for 127.0.0.1, followed by its key."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=test")
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, path = serialization.Encoding.PEM, tmp_path / "certificate.pem"
    key_bytes = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + key_bytes)
    return path


def test_a_private_ca_is_trusted_only_when_named(connect, shared_cluster, certificate_file, monkeypatch):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate_file)
    with closing(Proxy(shared_cluster.endpoint, context)) as proxy:
        with pytest.raises(zigzag.TransportError, match="certificate"):
            connect(proxy.endpoint, retries=0).cluster()
        assert connect(proxy.endpoint, ca_file=certificate_file).cluster().nodes
        monkeypatch.setenv("ZIGZAG_TLS_CA", str(certificate_file))
        assert connect(proxy.endpoint).cluster().nodes
        with pytest.raises(zigzag.ConfigurationError, match=r"absent\.pem"):
            connect(proxy.endpoint, ca_file=certificate_file.with_name("absent.pem"))
