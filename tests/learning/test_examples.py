"""What is learnt from, and what is left out. None of this needs torch."""

import tracemalloc

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from scipy import ndimage

from gpudiff.learning import examples, matching, sources
from gpudiff.pipeline.stacks import Stacking
from tests.learning.instrument import exposure, pairs, scene
from tests.support import cli, discs, error, grain, save


def gathered(noisy, clean=None, **stacking):
    scenes, notes = sources.find(noisy, clean, sources.Reading(Stacking(**stacking), "auto", None))
    taught, held_out, more = examples.gather(scenes, 0, quiet=True)
    return taught, held_out, " ".join(notes + more)


@pytest.mark.parametrize("shift", [(0, 0), (3, -7), (0.4, 1.7), (-11.5, 0.25)])
def test_a_shift_is_found(shift):
    clean = scene(0, 160)
    moved = ndimage.shift(clean, np.negative(shift), mode="reflect")
    assert_allclose(matching.shift_between(exposure(clean, 0)[None], moved[None]), shift, atol=0.15)


def test_a_reference_gets_the_gain_offset_and_place_of_its_noisy_image():
    clean = scene(0, 160)
    long = 7 * ndimage.shift(clean, (2.5, -3), mode="reflect") + 500
    (example,), _, _ = gathered([exposure(clean, 0)], [long])
    assert error(example.reference[0], clean, example.known) < 3  # The noise is 25.


def test_whole_scenes_are_held_out_and_a_lone_one_gives_part_of_its_field():
    taught, held_out, _ = gathered(*pairs(10, 64))
    assert (len(taught), len(held_out)) == (8, 2)
    assert {each.scene for each in taught}.isdisjoint(each.scene for each in held_out)
    (left,), (right,), _ = gathered(*pairs(1))
    assert not (left.known & right.known).any()
    assert right.known.mean() == pytest.approx(0.25, abs=0.03)


def test_a_pair_of_different_scenes_is_left_out_and_many_are_refused():
    noisy, clean = pairs()
    assert (
        "Left out pair 5: Its two images show different"
        in gathered(noisy, [*clean[:5], scene(9)])[2]
    )
    with pytest.raises(ValueError, match="6 of 6 scenes cannot be used"):
        gathered(noisy, clean[1:] + clean[:1])


def test_repeats_that_moved_bleached_or_were_copied_are_left_out():
    clean = scene(0)
    frames = [exposure(clean, n) for n in range(9)]
    frames[0], frames[1] = exposure(np.roll(clean, 3, 0), 0), exposure(0.6 * clean, 1)
    frames[8] = frames[7]
    taught, _, notes = gathered([frames])
    assert all(
        f"1 of the exposures, which {why}" in notes for why in ("moved", "bleached", "are copies")
    )
    assert [each.repeats for each in taught] == [5] * 6
    assert error(taught[0].reference[0], clean) == pytest.approx(25 / np.sqrt(5), rel=0.1)


def test_something_that_moved_through_the_field_does_not_count():
    clean = scene(0, 128)
    noisy = exposure(clean, 0)
    noisy[30:38, 20:28] += 150
    (example,), _, _ = gathered([noisy], [clean])
    assert not example.known[30:38, 20:28].any()
    assert example.known[60:, :90].mean() > 0.95


@pytest.mark.parametrize("layout", ["stack", "channels", "subfolder", "volumes"])
def test_repeats_are_found_in_files(tmp_path, layout):
    clean = np.stack([scene(0, 64), scene(1, 64)])
    frames = np.stack([exposure(clean, n) for n in range(5)])
    if layout == "subfolder":
        for n, frame in enumerate(frames):
            save(tmp_path / f"cell/{n}.npy", frame[0])
    elif layout == "stack":
        tifffile.imwrite(tmp_path / "cell.tif", frames[:, 0], photometric="minisblack")
    else:
        axes = "TCYX" if layout == "channels" else "TZYX"
        tifffile.imwrite(tmp_path / "cell.tif", frames, imagej=True, metadata={"axes": axes})
    taught, _, notes = gathered(tmp_path)
    assert len(taught) == (10 if layout == "channels" else 5)
    assert taught[0].noisy.shape == ((2, 64, 64) if layout == "volumes" else (64, 64))
    assert not notes


def test_files_are_matched_by_name_whatever_their_format(tmp_path):
    for n, (noisy, clean) in enumerate(zip(*pairs(3, 64), strict=True)):
        save(tmp_path / f"noisy/{n}.npy", noisy)
        save(tmp_path / f"clean/{n + 10 * (n == 2)}.png", (100 * clean).astype(np.uint16))
    taught, held_out, notes = gathered(tmp_path / "noisy", tmp_path / "clean")
    assert {each.scene for each in taught + held_out} == {"0", "1"}
    assert "2 files with no namesake" in notes


def test_memory_does_not_grow_with_the_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "_MOST_VALUES", 200_000)
    noisy, clean = pairs(1, 256)

    def peak(count):
        for n in range(count):
            save(tmp_path / f"noisy/{n}.npy", noisy[0]), save(tmp_path / f"clean/{n}.npy", clean[0])
        tracemalloc.start()
        kept = gathered(tmp_path / "noisy", tmp_path / "clean")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size if kept else 0

    few = peak(4)
    assert peak(20) < 1.2 * few


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([scene(0)], None), "Single noisy images.*Record each scene at least twice"),
        (([scene(0)], [scene(0)]), "are the same"),
        (([scene(0)], [scene(0, 64)]), "must have one shape"),
        (([scene(0)[:20]], [scene(1)[:20]]), "each side needs 32 pixels"),
        (([scene(0)], []), "one clean image for each"),
        (("folder", [scene(0)]), "both be folders"),
        (("no such folder", None), "does not exist"),
    ],
)
def test_bad_input_is_explained(given, message):
    with pytest.raises(ValueError, match=message):
        gathered(*given)


def test_the_command_refuses_an_output_that_exists(tmp_path):
    save(tmp_path / "in/a.npy", scene(0))
    (tmp_path / "model.npz").write_text("mine")
    said = cli("learn", tmp_path / "in", "-o", tmp_path / "model.npz", status=2).stderr
    assert "--overwrite" in said
    assert (tmp_path / "model.npz").read_text() == "mine"


@pytest.mark.parametrize("photons", [1, 30])
def test_dim_and_smooth_repeats_are_not_taken_to_have_moved(photons):
    light = photons * np.abs(1 + 0.4 * grain((256, 256), 10))
    taught, _, notes = gathered([np.random.default_rng(0).poisson(light, (8, 256, 256))])
    assert (len(taught), notes) == (8, "")
    assert error(taught[0].reference[0], light) == pytest.approx(np.sqrt(photons / 7), rel=0.05)


def test_one_small_object_is_enough_to_show_a_shift():
    clean = 100 + 300 * discs(1, 200)
    found = matching.shift_between(exposure(clean, 0)[None], np.roll(clean, 2, 1)[None])
    assert_allclose(found, (0, -2), atol=0.2)
