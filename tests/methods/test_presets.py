import json

import pytest

from gpudiff.methods.presets import choose


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_format_1_preset_opens_as_editors_save_it(tmp_path, encoding):
    text = '{\r\n "format": 1,\r\n "method": "perona-malik",\r\n "kappa": 12, "dt": 0.2\r\n}\r\n'
    (tmp_path / "p.json").write_bytes(text.encode(encoding))
    found = choose(tmp_path / "p.json", None, {"dt": 0.1})
    assert (found.method, found.options["kappa"], found.options["dt"]) == ("perona-malik", 12, 0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"kapa": 3}), "unknown key 'kapa'. Did you mean 'kappa'"),
        (json.dumps({"format": 2}), "Upgrade"),
        (json.dumps({"kappa": -1}), "above 0"),
        ('{"kappa": 1, "kappa": 2}', "twice"),
        ('{"kappa": 1,}', "line 1"),
        ("[]", "must be an object"),
        ("", "not valid JSON"),
        ("[" * 9000, "not valid JSON"),
        ('{"kappa": ' + "9" * 5000 + "}", "above 0"),
        ('{"iterations": 1.5}', "whole number"),
        ('{"method": ["auto"]}', "must be one of"),
        ('{"method": "auto", "fast": "yes"}', "true or false"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_preset_is_explained(tmp_path, text, message):
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(ValueError, match=rf"p\.json.*{message}"):
        choose(tmp_path / "p.json", None, {})


def test_a_whole_float_is_a_whole_number(tmp_path):
    (tmp_path / "p.json").write_text('{"kappa": 5, "iterations": 15.0}')
    assert repr(choose(tmp_path / "p.json", None, {}).options["iterations"]) == "15"
