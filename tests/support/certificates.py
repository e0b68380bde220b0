import subprocess

from tests.support.servers import program


def self_signed(folder):
    """The paths of a certificate for 127.0.0.1, which is its own CA, and of its key."""
    certificate, key = folder / "server.crt", folder / "server.key"
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", "-subj", "/CN=test"]
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run([program("openssl"), *request, *files], check=True, capture_output=True)
    return str(certificate), str(key)
