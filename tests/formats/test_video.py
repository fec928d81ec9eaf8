"""Containers, codecs and damage. Debian's ffmpeg makes the files and reads the results."""

import re
import resource
import shlex
import struct
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from gpudiff.formats.video import copying, track, writing
from tests.pipeline.test_clips import PAN, decoded, encoded, ffmpeg, probed
from tests.support import GPUDIFF, cli, error, noisy, save

NOISY = noisy(PAN, 12)
TONE = "-f lavfi -i sine=d=0.48:r=48000 "


def filtered(source, *flags, name=None):
    """The result, and what the command said."""
    target = source.with_name(name or f"out{source.suffix}")
    return target, cli("denoise", source, target, "--method", "median", *flags).stderr


def refusal(source):
    said = cli("denoise", source, source.with_stem("out"), "--method", "median", status=1).stderr
    assert not list(source.parent.glob("*out*"))
    return said


def times(path, stream="v"):
    found = probed(path, "frame=best_effort_timestamp_time", "-select_streams", stream)["frames"]
    each = [float(frame.get("best_effort_timestamp_time", "nan")) for frame in found]
    return np.subtract(each, each[0])


def overwritten(path, share, data):
    content = path.read_bytes()
    at = int(share * len(content))
    path.write_bytes(content[:at] + data + content[at + len(data) :])
    return path


# For each container: codecs of video, and of sound.
CHOICES = {
    "mp4": (["libx264 -crf 12", "mpeg4 -q:v 2 -bf 2", "libvpx-vp9 -crf 8 -b:v 0"], ["aac", "ac3"]),
    "mov": (["libx264 -crf 12", "mjpeg -q:v 2", "qtrle", "v210"], ["aac", "pcm_s16be"]),
    "mkv": (["mpeg2video -q:v 2 -bf 2", "ffv1", "libx264 -crf 12"], ["flac", "libopus"]),
    "avi": (["libxvid -q:v 2", "huffyuv -pix_fmt rgb24", "utvideo"], ["libmp3lame", "ac3"]),
    "webm": (["libvpx -crf 6 -b:v 20M"], ["libvorbis"]),
    "mpg": (["mpeg1video -q:v 2", "mpeg2video -q:v 2 -bf 2"], ["mp2"]),
    "ts": (["libx264 -crf 12", "mpeg2video -q:v 2"], ["aac", "mp2"]),
    "m2ts": (["libx264 -crf 12"], ["ac3"]),
    "mxf": (["mpeg2video -q:v 2", "libx264 -crf 12 -bf 0"], ["pcm_s16le", "pcm_s24le"]),
    "3gp": (["h263 -q:v 2", "libx264 -crf 12"], ["aac"]),
    "flv": (["flv -q:v 2", "libx264 -crf 12"], ["aac"]),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("suffix", CHOICES)
def test_every_container_comes_back_with_its_streams(tmp_path, suffix, seed):
    rng = np.random.default_rng([seed, *suffix.encode()])
    pictures, sounds = CHOICES[suffix]
    options = f"{TONE} -c:v {pictures[seed % len(pictures)]} -c:a {rng.choice(sounds)} "
    options += "-pix_fmt yuv420p " * ("libx264" in options or "vp9" in options)
    options += rng.choice(["", "-metadata title=Pan", "-color_primaries bt709", "-g 5"])
    source = encoded(tmp_path / f"a.{suffix}", NOISY, options)
    target, said = filtered(source)
    assert "Note" not in said
    kept = "stream=codec_type,codec_name,width,height,pix_fmt,color_primaries,sample_rate"
    kept += ":format_tags=title"
    assert probed(target, kept) == probed(source, kept)
    before, after = times(source), times(target)
    assert len(after) == len(PAN)
    assert np.nanmax(np.abs(after - before)) < 0.002
    sound = (ffmpeg("-i", path, "-vn", "-f", "s16le", "-") for path in (source, target))
    assert next(sound) == next(sound)
    wanted = ndimage.median_filter(decoded(source), (1, 5, 5, 1))
    assert error(decoded(target), wanted) < 0.5 * error(decoded(source), wanted)


def test_the_advice_for_wmv_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    encoded(tmp_path / "clip.wmv", NOISY, TONE + "-q:v 2")
    said = cli("denoise", "clip.wmv", "out.wmv", status=2).stderr
    ffmpeg(*shlex.split(re.search("`ffmpeg (.*)`", said)[1]))
    assert len(decoded(filtered(tmp_path / "clip.mkv")[0])) == len(PAN)


def test_typescript_is_no_video(tmp_path):
    save(tmp_path / "in/a.png", PAN[0])
    (tmp_path / "in/index.ts").write_text("export const GGG = 1;\n" * 99)
    assert "1 done, 1 skipped" in cli("batch", tmp_path / "in", tmp_path / "out").stderr


@pytest.mark.parametrize(
    "options",
    [
        "-c:v libaom-av1 -cpu-used 8 -crf 0 -aom-params lossless=1 -pix_fmt yuv420p",
        "-c:v libaom-av1 -cpu-used 8 -crf 0 -aom-params lossless=1 -pix_fmt yuv444p -tiles 2x2",
        "-c:v jpeg2000 -pred 1 -pix_fmt yuv420p",
        "-c:v rawvideo -pix_fmt yuv420p -vtag YV12 -f avi",
    ],
)
def test_lossless_stays_lossless(tmp_path, options):
    source = encoded(tmp_path / ("a.avi" if "avi" in options else "a.mkv"), NOISY[:3], options)
    cli("denoise", source, target := source.with_stem("b"), "--iterations", 0)
    assert_array_equal(decoded(target), decoded(source))


def test_lossy_av1_is_not_taken_for_lossless(tmp_path):
    options = "-c:v libaom-av1 -cpu-used 8 -crf 30 -pix_fmt yuv420p"
    source = encoded(tmp_path / "a.mkv", NOISY[:3], options)
    cli("denoise", source, target := tmp_path / "b.mkv", "--iterations", 0)
    assert 0 < error(decoded(target), decoded(source)) < 4


def test_a_codec_that_is_not_written_gives_way_to_one_that_takes_the_size(tmp_path):
    source = encoded(
        tmp_path / "a.mkv", NOISY[:, :63, :95], "-c:v libtheora -q:v 10 -pix_fmt yuv420p"
    )
    target, said = filtered(source)
    assert "theora cannot be written" in said
    assert len(decoded(target, (63, 95, 3))) == len(PAN)


def test_mpeg4_keeps_uneven_times(tmp_path):
    uneven = "-vf settb=1/1000,setpts=N*40-25*eq(N\\,4) -fps_mode passthrough -enc_time_base 1/1000"
    first = encoded(tmp_path / "a.mkv", NOISY, f"{uneven} -c:v mpeg4 -q:v 2")
    ffmpeg(
        "-i", first, "-c", "copy", "-video_track_timescale", 90_000, source := tmp_path / "a.mp4"
    )
    assert_array_equal(times(filtered(source)[0]), times(source))


def test_webm_keeps_its_alpha(tmp_path):
    options = "-vf format=yuva420p,lut=a=100 -c:v libvpx-vp9 -crf 10 -b:v 0 -cpu-used 8"
    target, _ = filtered(encoded(tmp_path / "a.webm", NOISY, options))
    rgba = ffmpeg("-c:v", "libvpx-vp9", "-i", target, "-pix_fmt", "rgba", "-f", "rawvideo", "-")
    assert np.frombuffer(rgba, "u1")[3::4].mean() == pytest.approx(100, abs=1)


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_a_cover_a_description_and_a_comment_stay_beside_each_pass(tmp_path, suffix):
    cover = save(tmp_path / "cover.jpg", PAN[0])
    added = {
        "mp4": f"-i {cover} -map 0 -map 1 -c:v:1 copy -disposition:v:1 attached_pic",
        "mkv": f"-attach {cover} -metadata:s:t mimetype=image/jpeg",
    }
    options = f"{added[suffix]} -metadata description=Holiday -metadata comment=mine"
    source = encoded(tmp_path / f"a.{suffix}", NOISY, options)
    target, said = filtered(filtered(source)[0], name=f"again.{suffix}")
    assert "Note" not in said
    kept = "stream=codec_name:stream_disposition=attached_pic:format_tags=description,comment"
    assert probed(target, kept) == probed(source, kept)
    assert target.read_bytes().count(b"method=median") == 2


def test_what_is_lost_is_named(tmp_path):
    source = encoded(tmp_path / "a.mp4", NOISY, "-crf 12 -timecode 01:02:03:04")
    data = source.read_bytes().replace(b"tmcd", b"cdsc", 1).replace(b"tmcd", b"meta", 1)
    source.write_bytes(data.replace(b"tmcd", b"rtmd"))  # as Sony's cameras write it
    assert "not kept: stream 1 (data)" in filtered(source)[1]
    source = encoded(tmp_path / "b.mkv", NOISY, "-crf 12 -metadata lens=wide")
    assert "the tag LENS" in filtered(source, name="b.avi")[1]


def test_a_clean_aperture_and_a_full_range_stay(tmp_path):
    options = "-c:v mpeg4 -q:v 2 -color_range pc -movflags write_colr"
    source = encoded(tmp_path / "a.mp4", NOISY, options)
    assert probed(filtered(source)[0], "stream=color_range")["streams"] == [{"color_range": "pc"}]
    data = bytearray((source := encoded(tmp_path / "a.mov", NOISY, "-crf 12")).read_bytes())
    index = data.rindex(b"moov")
    for box in b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1":
        at = data.index(box, index) - 4
        struct.pack_into(">I", data, at, int.from_bytes(data[at : at + 4]) + 40)
    at = data.index(b"avcC", index) - 4
    aperture = struct.pack(">I4s4i", 40, b"clap", 112, 1, 80, 1)
    source.write_bytes(data[:at] + aperture + struct.pack(">4i", 0, 1, 0, 1) + data[at:])
    assert aperture in filtered(source)[0].read_bytes()


@pytest.mark.parametrize(
    ("name", "options", "damage", "said"),
    [
        ("a.webm", "-c:v libvpx-vp9 -crf 10 -b:v 0 -cpu-used 8 -g 3", bytes(9000), "hole"),
        ("a.webm", "-c:v libvpx -crf 6 -b:v 20M", bytes(600), "hole"),
        ("a.mkv", "-c:v huffyuv", b"?", "checksum"),
        ("a.mkv", "-c:v ffv1 -level 3 -write_crc32 0", b"??", "checksum"),
        ("a.avi", "-c:v ffv1 -level 3", b"??", "checksum"),
        ("a.avi", "-c:v mjpeg -q:v 2", bytes(20_000), "damaged"),
        ("a.ts", "-c:v mpeg2video -q:v 2", bytes(4000), "hole"),
    ],
)
def test_damage_is_refused_by_name(tmp_path, name, options, damage, said):
    source = encoded(tmp_path / name, NOISY, options)
    assert said in refusal(overwritten(source, 0.5, damage))


def test_an_empty_file_is_called_so(tmp_path):
    (tmp_path / "a.mp4").touch()
    assert "It is empty" in refusal(tmp_path / "a.mp4")


def test_two_interlaced_rows_are_one_field(tmp_path):
    options = "-c:v ffv1 -pix_fmt yuv420p -vf setfield=tff -field_order tt"
    cli("denoise", encoded(tmp_path / "a.mkv", NOISY[:, :2], options), tmp_path / "b.mkv", "--fast")
    assert len(decoded(tmp_path / "b.mkv", (2, *PAN.shape[2:]))) == len(PAN)


def test_a_writer_that_drops_sound_is_caught(tmp_path, monkeypatch):
    copy = copying.Copier.copy_until
    monkeypatch.setattr(copying.Copier, "copy_until", lambda self, at: copy(self, min(at, 0.2)))
    assert "of audio" in refusal(encoded(tmp_path / "a.mkv", NOISY, TONE + "-c:a flac"))


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda write, self, timed: timed.time == 200 or write(self, timed), "11 frames, not 12"),
        (
            lambda write, self, timed: write(self, timed._replace(time=timed.time * 2)),
            "their times",
        ),
    ],
)
def test_a_writer_that_drops_or_moves_frames_is_caught(tmp_path, monkeypatch, fault, said):
    write = track.VideoTrack.write
    monkeypatch.setattr(track.VideoTrack, "write", lambda *given: fault(write, *given))
    assert said in refusal(encoded(tmp_path / "a.mkv", NOISY, "-crf 12"))


def test_a_writer_that_swaps_colours_is_caught(tmp_path, monkeypatch):
    """The trial would have refused this tag, under which FFmpeg's decoder swaps U and V."""

    def first(clip, timed, *_, fast):
        return next(track.encoders.candidates(clip, timed[0].frame, None, fast=fast))

    monkeypatch.setattr(writing.track, "choose", first)
    source = encoded(tmp_path / "a.avi", NOISY, "-c:v rawvideo -pix_fmt yuv420p -vtag YV12")
    assert "another picture" in refusal(source)


def test_memory_does_not_grow_with_the_sound(tmp_path):
    def peak(seconds):
        options = f"-f lavfi -i anullsrc=r=48000:d={seconds} -c:a pcm_s16le -c:v ffv1"
        source = encoded(tmp_path / f"{seconds}.mkv", NOISY[:2], options)
        measure = "import os, sys; child = os.spawnv(1, sys.argv[1], sys.argv[1:]); "
        measure += "print(os.wait4(child, 0)[2].ru_maxrss)"
        command = [
            *GPUDIFF,
            "denoise",
            source,
            source.with_stem(f"b{seconds}"),
            "--method",
            "median",
        ]
        return int(subprocess.check_output([GPUDIFF[0], "-c", measure, *command]))

    assert peak(300) < 1.2 * peak(5)


def test_a_full_disk_gives_one_message(tmp_path):
    source = encoded(tmp_path / "a.avi", NOISY, "-c:v mjpeg -q:v 2")
    room = filtered(source)[0].stat().st_size - 10
    done = subprocess.run(
        [*GPUDIFF, "denoise", source, tmp_path / "b.avi", "--method", "median", "--quiet"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    (message,) = done.stderr.splitlines()
    assert "Cannot write" in message
