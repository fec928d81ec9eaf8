"""Noting in XMP what was done to a picture, beside whatever the XMP says already."""

from xml.sax.saxutils import escape

_START = (
    '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">'
    '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
).encode()
_CLOSE, _END = b"</rdf:RDF>", b'</x:xmpmeta><?xpacket end="w"?>'
_HISTORY = (
    '<rdf:Description rdf:about="" xmlns:photoshop="http://ns.adobe.com/photoshop/1.0/">'
    "<photoshop:History>{}</photoshop:History></rdf:Description>"
)


def with_history(xmp: bytes | None, history: str) -> bytes:
    """A packet that has a history of its own stays as it is."""
    packet = xmp or _START + _CLOSE + _END
    if b"photoshop:History" in packet:
        return packet
    return packet.replace(_CLOSE, _HISTORY.format(escape(history)).encode() + _CLOSE, 1)
