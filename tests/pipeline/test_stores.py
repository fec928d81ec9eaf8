"""Zarr arrays and OME-Zarr groups."""

import json
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from ome_zarr_models import open_ome_zarr

import gpudiff
from gpudiff import batch, denoise, diffuse
from gpudiff.pipeline import filtering, stores
from tests.support import cli, discs, noisy, photo, random, save

STACK = random((2, 2, 6, 21, 26), "u2")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("volume", [False, True])
def test_zarr_streams_to_zarr(tmp_path, monkeypatch, version, volume):
    monkeypatch.setattr(stores, "TILE_BYTES", 20_000)
    pixels = noisy(
        np.stack([photo(side=40)] * 30) if volume else photo(colour=True, side=200)
    ).astype("f4")
    chunks = (13, 17, 19) if volume else (75, 90, 1)
    zarr.create_array(
        tmp_path / "in.zarr", data=pixels, chunks=chunks, attributes={"a": 1}, zarr_format=version
    )
    cli("denoise", tmp_path / "in.zarr", tmp_path / "out.zarr")
    result = zarr.open_array(tmp_path / "out.zarr")
    assert (result.chunks, dict(result.attrs)) == (chunks, {"a": 1})
    assert_allclose(result[:], denoise(pixels), rtol=0, atol=1e-4)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "out.zarr"]


def multiscale(group, levels, version):
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": "z", "type": "space", "unit": "nanometer"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    datasets = []
    for n, pixels in enumerate(levels):
        names = {"dimension_names": list("tczyx")} if version == "0.5" else {}
        group.create_array(str(n), data=pixels, chunks=(1, 2, 3, 8, 8), **names)
        scale = {"type": "scale", "scale": [1, 1, 1500, 0.5 * 2**n, 0.5 * 2**n]}
        datasets.append({"path": str(n), "coordinateTransformations": [scale]})
    return {
        "multiscales": [
            {
                "axes": axes,
                "datasets": datasets,
                **({"version": version} if version == "0.4" else {}),
            }
        ]
    }


def ome_zarr(path, version):
    def describe(group, attributes):
        group.attrs.update(
            attributes if version == "0.4" else {"ome": attributes | {"version": version}}
        )

    root = zarr.create_group(path, zarr_format=2 if version == "0.4" else 3)
    describe(root, multiscale(root, [STACK, STACK[..., ::2, ::2]], version))
    describe(labels := root.create_group("labels"), {"labels": ["cells"]})
    cells = labels.create_group("cells")
    marks = multiscale(cells, [STACK // 99, STACK[..., ::2, ::2] // 99], version)
    describe(cells, marks | {"image-label": {"version": version} if version == "0.4" else {}})
    return root


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize("dtype", [[], ["--dtype", "float32"]])
def test_a_group_gets_a_new_pyramid_and_keeps_its_labels(tmp_path, version, dtype):
    source = ome_zarr(tmp_path / "in/a.ome.zarr", version)
    save(tmp_path / "in/b.tif", photo())
    options = ["--kappa", 30, *dtype, "--json"]
    assert json.loads(cli("batch", tmp_path / "in", tmp_path / "out", *options).stdout)["done"] == 2
    result = zarr.open_group(tmp_path / "out/a.ome.zarr", mode="r")
    assert type(open_ome_zarr(result)).__module__ == f"ome_zarr_models.v0{version[-1]}.image"
    assert dict(result.attrs) == dict(source.attrs)
    for index in np.ndindex(2, 2):
        stack = STACK[index].astype("f4") if dtype else STACK[index]
        assert_array_equal(
            result["0"][index], diffuse(stack, kappa=30, spacing=(3, 1, 1)), strict=True
        )
    padded = np.pad(result["0"][:], [(0, 0)] * 3 + [(0, 1), (0, 0)], "edge")
    assert_allclose(result["1"][:], padded.reshape(2, 2, 6, 11, 2, 13, 2).mean((4, 6)), atol=0.5)
    assert_array_equal(result["labels/cells/0"][:], STACK // 99, strict=True)
    assert (
        json.loads(cli("batch", tmp_path / "in", tmp_path / "out", *options).stdout)["unchanged"]
        == 2
    )
    source["0"][0, 0, 0, 0, 0] = 999
    assert json.loads(cli("batch", tmp_path / "in", tmp_path / "out", *options).stdout)["done"] == 1


@pytest.mark.parametrize("changed", [False, True])
def test_an_interrupted_stream_goes_on_unless_the_request_changed(tmp_path, monkeypatch, changed):
    monkeypatch.setattr(stores, "TILE_BYTES", 4000)
    zarr.create_array(tmp_path / "a.zarr", data=random((90, 90)), chunks=(30, 30))
    calls, run = [], filtering.run

    def counted(*arguments, **options):
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return run(*arguments, **options)

    monkeypatch.setattr(filtering, "run", counted)
    cli("denoise", tmp_path / "a.zarr", tmp_path / "b.zarr", "--kappa", 30, status=130)
    assert not (tmp_path / "b.zarr").exists()
    cli("denoise", tmp_path / "a.zarr", tmp_path / "b.zarr", "--kappa", 30 + changed)
    assert len(calls) == 6 + (9 if changed else 4)
    assert_allclose(
        zarr.open_array(tmp_path / "b.zarr")[:],
        diffuse(random((90, 90)), kappa=30 + changed),
        atol=1e-3,
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "b.zarr"]


def test_what_cannot_be_streamed_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(stores, "TILE_BYTES", 4000)
    group = zarr.create_group(tmp_path / "g.zarr")
    group.create_array("raw", data=random((90, 90)), chunks=(30, 30))
    array = tmp_path / "g.zarr/raw"
    assert "only as Zarr" in cli("denoise", array, tmp_path / "b.tif", status=2).stderr
    zarr.create_group(tmp_path / "g.zarr/empty").create_array("times", data=np.arange(90))
    empty = cli("denoise", tmp_path / "g.zarr/empty", tmp_path / "b.zarr", status=1)
    assert "holds no image" in empty.stderr
    assert (
        "mean over the whole"
        in cli(
            "denoise", array, tmp_path / "b.zarr", "--method", "gradient-diffusion", status=1
        ).stderr
    )
    assert [path.name for path in tmp_path.iterdir()] == ["g.zarr"]


def test_a_series_streams_with_no_seams(tmp_path, monkeypatch):
    monkeypatch.setattr(stores, "TILE_BYTES", 30_000)
    monkeypatch.setattr("gpudiff.methods.temporal_denoising._SPAN", 6)
    frames = noisy(np.stack([photo(side=32)] * 48), 10).astype("f4")
    zarr.create_array(tmp_path / "a.zarr", data=frames, chunks=(4, 16, 16))
    cli("denoise", tmp_path / "a.zarr", tmp_path / "b.zarr", "--stack", "series")
    expected = gpudiff.denoise(frames, axes="TYX")
    np.testing.assert_allclose(zarr.open_array(tmp_path / "b.zarr")[:], expected, atol=1e-3)


@pytest.mark.parametrize("version", [2, 3])
def test_a_plain_group_keeps_all_but_its_images(tmp_path, version):
    image = noisy(photo()).astype("f4")
    arrays = {
        "deep/raw": image,
        "weights": image,
        "times": np.arange(9),
        "cells": (discs(9) > 0.5) * np.uint8(1),
    }
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=version, attributes={"who": "me"})
    for name, values in arrays.items():
        group.create_array(name, data=values)
    cli("denoise", tmp_path / "a.zarr", tmp_path / "b.zarr")
    result = zarr.open_group(tmp_path / "b.zarr")
    assert result.attrs["who"] == "me"
    for name, values in (arrays | {"deep/raw": gpudiff.denoise(image)}).items():
        np.testing.assert_allclose(result[name][:], values, atol=1e-3)


def test_a_refused_or_damaged_store_leaves_nothing_behind(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=random((64, 64)), chunks=(32, 32))
    command = ("denoise", tmp_path / "a.zarr", tmp_path / "b.zarr")
    assert "--max-pixels" in cli(*command, "--max-pixels", 1000, status=1).stderr
    (tmp_path / "a.zarr/c/1/1").write_bytes(b"damaged")
    assert "damaged" in cli(*command, status=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


@given(
    st.sampled_from(["auto", "median", "perona-malik"]),
    st.sampled_from([(40, 50), (40, 50, 3), (6, 36, 40)]),
    st.sampled_from(["f4", "u2"]),
    st.sampled_from([1 << 26, 6000]),
    st.booleans(),
)
def test_result_and_record_do_not_depend_on_the_source(method, shape, dtype, tile_bytes, holed):
    image = noisy(np.full(shape, 500), 20).astype(dtype)
    if holed and dtype == "f4":
        image[5, 7] = np.nan
    with TemporaryDirectory() as folder, mock.patch.object(stores, "TILE_BYTES", tile_bytes):
        np.save(f"{folder}/a.npy", image)
        zarr.create_array(f"{folder}/a.zarr", data=image, chunks=(*(16,) * (len(shape) - 1), 16))
        first, second = (
            batch.run(f"{folder}/a.{kind}", f"{folder}/b.{kind}", method=method).files[0]
            for kind in ("npy", "zarr")
        )
        assert_allclose(zarr.load(f"{folder}/b.zarr"), np.load(f"{folder}/b.npy"), rtol=0.003)
    assert first.parameters[0].pop("change") == pytest.approx(
        second.parameters[0].pop("change"), rel=0.01
    )
    assert (first.status, first.notes, first.parameters) == (
        "done",
        second.notes,
        second.parameters,
    )
