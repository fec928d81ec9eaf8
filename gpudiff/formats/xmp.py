"""Noting in XMP what was done to a picture, beside whatever the XMP says already."""

import re
from html import unescape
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
# What the property holds already, as an element or as an attribute.
_EARLIER = re.compile(
    rb"<photoshop:History>[^<]*(?=</)|photoshop:History\s*=\s*(?:\"[^\"]*|'[^']*)(?=[\"'])"
)


def history(xmp: bytes) -> str:
    """The text of a packet's history."""
    found = _EARLIER.search(xmp)
    text = re.sub(rb"^[^>=]*(>|=\s*.)", b"", found[0]) if found else b""
    return unescape(text.decode(errors="replace"))


def with_history(xmp: bytes | None, history: str) -> bytes:
    """With the lines added to its history. A packet that has no room for one stays as it is."""
    packet = xmp or _START + _CLOSE + _END
    text = escape(history, {"\n": "&#xA;", '"': "&quot;", "'": "&apos;"})
    if earlier := _EARLIER.search(packet):
        return packet[: earlier.end()] + f"&#xA;{text}".encode() + packet[earlier.end() :]
    if b"photoshop:History" in packet:
        return packet
    return packet.replace(_CLOSE, _HISTORY.format(text).encode() + _CLOSE, 1)
