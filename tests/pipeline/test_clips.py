"""Videos. Debian's ffmpeg makes them and reads the results."""

import json
import subprocess
import sys

import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_array_equal

import gpudiff
from gpudiff.batch.meter import Meter
from gpudiff.formats.video import containers
from gpudiff.pipeline import clips
from tests.support import cli, data, error, load, noisy, photo, python, save, to_bytes, tool

HEIGHT, WIDTH = 96, 128
PAN = np.stack(
    [skimage.data.astronaut()[40 : 40 + HEIGHT, 150 + t :][:, :WIDTH] for t in range(12)]
)
SUBTITLES = "1\n00:00:00,100 --> 00:00:00,300\nHello\n"
CHAPTERS = ";FFMETADATA1\ntitle=A pan\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=400\ntitle=One\n"


def ffmpeg(*arguments, data=None):
    command = [tool("ffmpeg"), "-v", "error", "-y", *map(str, arguments)]
    return subprocess.run(command, input=data, stdout=subprocess.PIPE, check=True).stdout


def encoded(path, frames, options):
    path.parent.mkdir(exist_ok=True)
    source = f"-f rawvideo -pix_fmt rgb24 -s {frames.shape[2]}x{frames.shape[1]} -r 25 -i -"
    ffmpeg(*source.split(), *options.split(), path, data=to_bytes(frames).tobytes())
    return path


def decoded(path, shape=PAN.shape[1:]):
    flags = [
        "-map",
        "0:v:0",
        "-fps_mode",
        "passthrough",
        "-f",
        "rawvideo",
        "-pix_fmt",
        "rgb24",
        "-",
    ]
    return np.frombuffer(ffmpeg("-noautorotate", "-i", path, *flags), "u1").reshape(-1, *shape)


def probed(path, entries, *more):
    command = [tool("ffprobe"), "-v", "error", "-of", "json", "-show_entries", entries, *more, path]
    return json.loads(subprocess.check_output(command))


def denoised(source, *flags, name=None):
    target = source.with_name(name or f"out{source.suffix}")
    cli("denoise", source, target, "--fast", "--overwrite", *flags)
    return target


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("mp4", "-c:v libx264 -crf 12 -pix_fmt yuv420p -color_primaries bt709 -color_trc bt709"),
        ("mp4", "-c:v libx264 -crf 12 -pix_fmt yuvj420p -vf setsar=4/3"),
        ("mov", "-c:v libx265 -crf 8 -pix_fmt yuv420p10le -tag:v hvc1 -x265-params log-level=none"),
        ("mov", "-c:v prores_ks -profile:v 3 -pix_fmt yuv422p10le -timecode 01:00:00:00"),
        ("mov", "-c:v prores_ks -profile:v 4 -pix_fmt yuva444p10le"),
        ("webm", "-c:v libvpx-vp9 -crf 8 -b:v 0 -pix_fmt yuv420p -cpu-used 8"),
        ("mkv", "-c:v ffv1 -pix_fmt bgr0 -vf setsar=4/3"),
        ("mkv", "-c:v ffv1 -pix_fmt yuv444p12le -color_range pc"),
        ("avi", "-c:v mpeg4 -q:v 1 -bf 2"),
        ("avi", "-c:v libx264 -crf 12 -pix_fmt yuv420p"),
        ("avi", "-c:v mjpeg -q:v 1 -pix_fmt yuvj422p"),
        ("avi", "-c:v rawvideo -pix_fmt bgr24"),
        ("avi", "-c:v huffyuv -pix_fmt yuv422p"),
    ],
)
def test_each_codec_is_kept_with_its_tags_and_comes_out_cleaner(tmp_path, suffix, options):
    source = encoded(tmp_path / f"a.{suffix}", noisy(PAN, 15), options)
    target = denoised(source)
    kept = "stream=codec_name,pix_fmt,width,height,sample_aspect_ratio,color_range,"
    kept += "color_space,color_transfer,color_primaries,r_frame_rate"
    kept += ",codec_tag_string:stream_tags=timecode" if suffix != "mkv" else ""
    assert probed(target, kept) == probed(source, kept)
    assert error(decoded(target), PAN) < 0.7 * error(decoded(source), PAN)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("mp4", "-c:v libx264 -qp 0 -pix_fmt yuv420p"),
        ("mp4", "-c:v libx264rgb -qp 0"),
        ("mkv", "-c:v libx265 -x265-params log-level=none:lossless=1 -pix_fmt yuv420p"),
        ("webm", "-c:v libvpx-vp9 -lossless 1 -pix_fmt yuv420p -cpu-used 8"),
        ("mov", "-c:v png"),
    ],
)
def test_a_lossless_clip_stays_lossless(tmp_path, suffix, options):
    source = encoded(tmp_path / f"a.{suffix}", noisy(PAN[:4], 15), options)
    cli("denoise", source, target := tmp_path / f"b.{suffix}", "--iterations", "0")
    assert target.read_bytes() != source.read_bytes()
    assert_array_equal(decoded(target), decoded(source))


@pytest.mark.parametrize("byte", ["1", "254"])
def test_two_frames_of_h265_whatever_the_heap_holds(tmp_path, byte):
    """x265 takes their decoding times from memory that it never set, and glibc can fill that."""
    source = encoded(tmp_path / "a.mp4", noisy(PAN[:2], 15), "-c:v libx265 -pix_fmt yuv420p")
    arguments = ["denoise", str(source), str(target := tmp_path / "b.mp4"), "--iterations", "1"]
    done = python(f"from gpudiff.cli import main; main({arguments})", MALLOC_PERTURB_=byte)
    assert done.returncode == 0, done.stderr
    assert len(decoded(target)) == 2


@pytest.mark.parametrize(("suffix", "text"), [("mp4", "mov_text"), ("mkv", "srt")])
def test_sound_subtitles_chapters_rotation_and_uneven_times_are_kept(tmp_path, suffix, text):
    (tmp_path / "s.srt").write_text(SUBTITLES)
    (tmp_path / "c.txt").write_text(CHAPTERS)
    options = f"-f lavfi -i sine=d=0.6 -i {tmp_path}/s.srt -i {tmp_path}/c.txt -map_metadata 3 "
    options += "-map 0 -map 1 -map 2 "
    options += "-vf settb=1/1000,setpts=N*40+N*N -fps_mode passthrough -enc_time_base 1/1000 "
    options += f"-c:v libx264 -crf 12 -c:a aac -c:s {text} -metadata:s:a language=fra"
    first = encoded(tmp_path / f"first.{suffix}", noisy(PAN, 15), options)
    source = tmp_path / f"a.{suffix}"
    ffmpeg(
        "-i",
        first,
        *["-map", "0:v", "-map", "0:a", "-map", "0:s", "-c", "copy"],
        "-metadata:s:v",
        "rotate=90",
        source,
    )
    target = denoised(source)
    kept = "stream=codec_name:stream_tags=language:stream_side_data=rotation:format_tags=title:"
    kept += "chapter=start_time,end_time:chapter_tags=title"
    assert probed(target, kept) == probed(source, kept)
    for stream, entries in (
        ("v", "frame=pts_time"),
        *((s, "packet=pts_time,data_hash") for s in "as"),
    ):
        flags = ["-select_streams", stream, "-show_data_hash", "md5"]
        before, after = (probed(path, entries, *flags) for path in (source, target))
        rows = [
            [[*row.values()][: 1 + (stream != "v")] for row in next(iter(x.values()))]
            for x in (before, after)
        ]
        assert rows[0] == rows[1] != []


@pytest.mark.parametrize("name", ["city", "walk"])
def test_one_blocky_frame_does_not_have_a_clean_clip_coded_again(tmp_path, name):
    frames = np.stack(list(map(load, data(f"series/{name}/*.png"))))
    source = encoded(tmp_path / "in/a.mkv", frames, "-c:v libx264 -crf 23 -pix_fmt yuv420p")
    assert gpudiff.batch.run(tmp_path / "in", tmp_path / "out").copied == 1
    assert (tmp_path / "out/a.mkv").read_bytes() == source.read_bytes()


@pytest.mark.parametrize(
    ("codec", "model"), [("ffv1", "grey-white"), ("libx264 -preset ultrafast -crf 12", "grey")]
)
def test_only_a_lossless_clip_gets_the_larger_model_for_white_noise(tmp_path, codec, model):
    source = encoded(tmp_path / "a.mkv", noisy(PAN, 15), f"-c:v {codec} -pix_fmt yuv420p")
    (record,) = json.loads(cli("denoise", source, tmp_path / "b.mkv", "--json").stdout)["files"]
    assert record["parameters"][0]["model"] == model


def test_fast_also_encodes_with_less_effort(tmp_path):
    """x264 writes its settings in the stream, and its presets differ in this one."""
    source = encoded(tmp_path / "a.mp4", noisy(PAN, 15), "-c:v libx264 -crf 12")
    cli("denoise", source, usual := tmp_path / "usual.mp4")
    assert b" subme=4 " in usual.read_bytes()
    assert b" subme=2 " in denoised(source).read_bytes()


def test_a_clean_clip_is_copied(tmp_path):
    source = encoded(tmp_path / "in/a.mp4", PAN, "-c:v libx264 -crf 20 -pix_fmt yuv420p")
    assert gpudiff.batch.run(tmp_path / "in", tmp_path / "out").copied == 1
    assert (tmp_path / "out/a.mp4").read_bytes() == source.read_bytes()


def test_noise_after_a_clean_run_is_found_and_no_frame_is_lost(tmp_path, monkeypatch):
    clean = np.concatenate([PAN, PAN[::-1]])
    frames = np.concatenate([clean[:16], noisy(clean[16:], 15)])
    source = encoded(tmp_path / "a.mkv", frames, "-c:v ffv1 -pix_fmt bgr0")
    monkeypatch.setattr(clips, "_LONGEST_RUN", 8)
    result = decoded(denoised(source))
    assert_array_equal(result[:8], clean[:8])
    assert error(result[16:], clean[16:]) < 0.5 * error(frames[16:], clean[16:])


def test_runs_leave_no_seam_and_a_cut_no_ghost(tmp_path, monkeypatch):
    clean = np.concatenate([PAN, PAN[:, ::-1, :, ::-1]])
    source = encoded(tmp_path / "a.mkv", noisy(clean, 15), "-c:v ffv1 -pix_fmt bgr0")
    alone = decoded(denoised(source, "--stack", "frames"))
    monkeypatch.setattr(clips, "_LONGEST_RUN", 9)
    together = decoded(denoised(source))
    assert max(error(together[t], clean[t]) / error(alone[t], clean[t]) for t in range(24)) < 1


def test_fields_do_not_mix(tmp_path):
    clean = PAN.copy()
    clean[:, 1::2] = PAN[:, 1::2, ::-1]
    options = "-vf setfield=tff -c:v libx264 -crf 8 -pix_fmt yuv422p -flags +ildct+ilme -top 1"
    source = encoded(tmp_path / "a.mp4", noisy(clean, 10), options)
    target = denoised(source)
    flags = "stream=field_order"
    assert probed(target, flags) == probed(source, flags)
    assert error(decoded(target), clean) < 0.65 * error(decoded(source), clean)


def test_quality_and_the_outputs_suffix_are_obeyed(tmp_path):
    source = encoded(tmp_path / "a.mp4", noisy(PAN, 15), "-c:v libx264 -crf 12")
    usual = denoised(source).stat().st_size
    assert denoised(source, "--quality", 30, name="b.mkv").stat().st_size < usual / 2
    assert "matroska" in probed(tmp_path / "b.mkv", "format=format_name")["format"]["format_name"]
    assert "written as a video" in cli("denoise", source, tmp_path / "b.png", status=2).stderr


@pytest.mark.parametrize(
    ("suffix", "options"), [("mkv", ""), ("mp4", ""), ("mp4", "-movflags faststart"), ("avi", "")]
)
def test_a_truncated_clip_is_named_and_leaves_nothing(tmp_path, suffix, options):
    source = encoded(tmp_path / f"in/a.{suffix}", noisy(PAN, 15), f"-c:v mjpeg -q:v 2 {options}")
    source.write_bytes(source.read_bytes()[: source.stat().st_size // 2])
    assert "truncated" in cli("batch", tmp_path / "in", tmp_path / "out", status=1).stderr
    assert {path.name for path in (tmp_path / "out").glob("*")} <= {".gpudiff-manifest.jsonl"}


def test_an_interruption_leaves_nothing(tmp_path, monkeypatch):
    source = encoded(tmp_path / "a.mp4", noisy(np.concatenate([PAN, PAN]), 15), "-crf 12")
    filter_run, runs = clips._filter_run, []

    def interrupted(*arguments):
        if runs:
            raise KeyboardInterrupt
        runs.append(filter_run(*arguments))
        return runs[0]

    monkeypatch.setattr(clips, "_LONGEST_RUN", 8)
    monkeypatch.setattr(clips, "_filter_run", interrupted)
    cli("denoise", source, tmp_path / "b.mp4", "--fast", status=130)
    assert list(tmp_path.iterdir()) == [source]


def test_videos_come_last_with_their_frames_counted_and_are_in_the_report(tmp_path, monkeypatch):
    encoded(tmp_path / "in/a.mp4", noisy(PAN, 15), "-crf 12")
    save(tmp_path / "in/b.png", to_bytes(noisy(photo())))
    ffmpeg("-f", "lavfi", "-i", "sine=d=0.1", tmp_path / "in/sound.mp4")
    counts, create = [], Meter.__init__
    monkeypatch.setattr(
        Meter, "__init__", lambda self, _, begin: create(self, lambda _, n: counts.append(n), begin)
    )
    text = cli("batch", tmp_path / "in", tmp_path / "out", "--workers", 1, "--report").stderr
    assert text.startswith("Videos take far longer")
    assert "2 done, 1 skipped" in text
    assert (tmp_path / "out/.gpudiff-manifest.jsonl").read_text().find("b.png") < 100
    assert any(0 < done < total == 12 for done, total in counts)
    assert (tmp_path / "out/gpudiff-report.html").read_text().count('alt="After"') == 2


def test_a_damaged_video_gets_one_message_and_leaves_nothing(tmp_path):
    (source := tmp_path / "clip.mp4").write_bytes(b"\0\0\0\x18ftypisom" + bytes(40))
    (message,) = cli("denoise", source, tmp_path / "b.mp4", "--quiet", status=1).stderr.splitlines()
    assert "truncated, damaged or unusual video" in message
    assert list(tmp_path.iterdir()) == [source]


def test_without_the_extra_a_video_is_passed_over_as_it_was(tmp_path, monkeypatch):
    save(tmp_path / "in/b.png", photo())
    (tmp_path / "in/a.mp4").write_bytes(b"a video")
    monkeypatch.setattr(containers, "find_spec", lambda _: None)
    monkeypatch.setitem(sys.modules, "av", None)
    assert "pip install '.[video]'" in cli("batch", tmp_path / "in", tmp_path / "out").stderr
    cli("denoise", tmp_path / "in/a.mp4", tmp_path / "b.mp4", status=2)


def test_hdr_levels_are_kept(tmp_path):
    levels = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,1)"
    options = f"-c:v libx265 -crf 8 -x265-params log-level=none:{levels}:max-cll=1000,400"
    source = encoded(tmp_path / "a.mp4", noisy(PAN, 15), f"{options} -pix_fmt yuv420p10le")
    target = denoised(source)
    found = probed(target, "side_data", "-show_frames")
    assert "10000000/10000" in json.dumps(found)
    assert error(decoded(target), PAN) < 0.7 * error(decoded(source), PAN)


def test_runs_that_are_planned_ahead_for_a_gpu_give_the_same_video(cupy, tmp_path, monkeypatch):
    pytest.importorskip("av")
    frames = noisy(np.stack([photo(colour=True)[:32, t : t + 32] for t in range(20)]), 15)
    source = encoded(tmp_path / "a.mkv", frames, "-c:v ffv1 -pix_fmt gray")
    monkeypatch.setattr(clips, "_LONGEST_RUN", 8)
    for backend in "cuda", "numpy":
        cli("denoise", source, tmp_path / f"{backend}.mkv", "--fast", "--backend", backend)
    ours, theirs, before = (
        decoded(tmp_path / f"{name}.mkv", frames.shape[1:]) for name in ("cuda", "numpy", "a")
    )
    assert error(ours, theirs) < 0.3 < 4 < error(ours, before)


def test_a_dry_run_gives_a_videos_verdict(tmp_path):
    encoded(tmp_path / "in/a.mp4", noisy(PAN, 15), "-crf 12")
    said = cli("batch", tmp_path / "in", tmp_path / "out", "--dry-run").stderr
    assert "It would be denoised" in said
    assert not (tmp_path / "out").exists()
