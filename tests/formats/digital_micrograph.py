"""Writing a small DM3 or DM4 file, to test the parser with."""

import struct


def encoded(volume, version=3, order="<"):
    """A volume of int16 whose slices are 2 nm apart, and whose pixels are 1 nm."""
    count = ">I" if version == 3 else ">Q"

    def counts(*numbers):
        return b"".join(struct.pack(count, number) for number in numbers)

    def data(value):
        if isinstance(value, str):
            text = value.encode("utf-16-le" if order == "<" else "utf-16-be")
            return counts(3, 20, 4, len(value)) + text
        if isinstance(value, int | float):
            kind, layout = (5, "I") if isinstance(value, int) else (6, "f")
            return counts(1, kind) + struct.pack(order + layout, value)
        return counts(3, 20, 2, value.size) + value.astype(order + "i2").tobytes()

    def group(entries):
        pairs = entries.items() if isinstance(entries, dict) else [("", each) for each in entries]
        parts = [bytes(2), counts(len(entries))]
        for name, value in pairs:
            nested = isinstance(value, dict | list)
            body = group(value) if nested else b"%%%%" + data(value)
            parts += [struct.pack(">BH", 20 if nested else 21, len(name)), name.encode()]
            parts += [counts(len(body)) * (version == 4), body]
        return b"".join(parts)

    scales = {"Dimension": [{"Scale": step, "Units": "nm"} for step in (1.0, 1.0, 2.0)]}
    pixels = {
        "Calibrations": scales,
        "Data": volume,
        "DataType": 1,
        "Dimensions": [*volume.shape[::-1]],
    }
    root = group(
        {"ImageList": [{}, {"ImageData": pixels, "Name": "a"}], "Thumbnails": [{"ImageIndex": 0}]}
    )
    return struct.pack(">I", version) + counts(len(root)) + struct.pack(">I", order == "<") + root
