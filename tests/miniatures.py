"""A miniature of each dataset's download, quirks included. All carry the same pulse, which speeds up as it goes.

Each maker fills a folder and returns the recordings that a reader must find in it, as {name: subject}.
"""

import json
import pickle
import zipfile

import cv2
import datasets
import edfio
import h5py
import numpy as np
from miniature_parts import (
    MEAN_BPM,
    SECONDS,
    clock,
    column,
    cycles,
    encoded,
    frames,
    images,
    made,
    pulse,
    raw_bottom_up_avi,
    video,
)
from scipy.io import savemat

from vlphys.data.synthetic.videos import default_portrait


def ubfc(root):
    folder, times = root / "UBFC_DATASET/DATASET_2/subject10", clock(23.2)[:-1]
    raw_bottom_up_avi(folder / "vid.avi", 23.2)
    np.savetxt(folder / "ground_truth.txt", [pulse(times), 0 * times + 3, 23.6 + times.round()], "%15.7e")
    folder, times = root / "UBFC_DATASET/DATASET_1/10-gt", clock(62)
    video(folder / "vid-001.avi", 28.67, codec="raw")
    np.savetxt(
        folder / "gtdump.xmp", np.c_[1000 * times, 0 * times + 70, 0 * times + 98, 500 + 99 * pulse(times)], "%d", ","
    )
    return {"10-gt": "subject42", "subject10": "subject10"}


def pure(root):
    origin, sensor = 1392643995576149000, clock(60, SECONDS + 0.5) - 0.31
    times = np.delete(clock(30), range(40, 200, 4))  # dropped frames
    stamps = [origin + round(1e9 * time) for time in times]
    label = {
        "/Image": [{"Timestamp": stamp, "Value": {}} for stamp in stamps],
        "/FullPackage": [
            {"Timestamp": origin + round(1e9 * t), "Value": {"waveform": int(50 + 30 * pulse(t))}} for t in sensor
        ],
    }
    for folder, skipped in ((root / "01-01", 0), (root / "02-03/02-03", 9)):  # one has lost its first frames
        images(folder, [f"Image{stamp}.png" for stamp in stamps[skipped:]], times[skipped:])
        folder.with_suffix(".json").write_text(json.dumps(label))
    return {"01-01": "01", "02-03": "02"}


def vipl_hr(root):
    slow = np.cumsum(np.r_[0, np.random.default_rng(0).uniform(0.04, 0.085, 111)])
    for take, times in (("p1/v1/source1", slow), ("p10/v1-2/source2", clock(30)), ("p1/v1/source4", clock(3))):
        folder = root / "data" / take
        video(
            folder / "video.avi",
            25,
            times_s=times,
            codec="mjpeg",
            size=(70, 88),
            portrait=cv2.resize(default_portrait()[60:196, 60:196], (256, 256)),
        )
        column(folder / "wave.csv", pulse(clock(60)), "Wave\n")
        column(folder / "gt_HR.csv", [50] * 9, "HR\n")
    column(root / "data/p1/v1/source1/time.txt", 1000 * slow[:-2])
    for number in range(1, 6):
        savemat(made(root / f"fold/fold{number}.mat"), {f"fold{number}": [[10 * number, number]]})
    return {"p1/v1/source1": "p1", "p10/v1-2/source2": "p10"}


def vipl_hr_v2(root):
    video(root / "9/video2.mp4.avi", 20, header_fps=30)
    (root / "9/gt.csv").write_text(f"name, video1, video2\nHR,120,{MEAN_BPM}\nfps,30,20\n")
    return {"9/video2": "9"}


def bdf(path, name, values, status, rate_hz, status_name="Status"):
    codes = edfio.BdfSignal.from_digital(status.astype(np.int32), rate_hz, label=status_name)
    other = edfio.BdfSignal(np.sin(np.arange(len(values))), rate_hz, label="EXG1")
    edfio.Bdf([other, edfio.BdfSignal(values, rate_hz, label=name), codes]).write(made(path))


def mahnob_hci(root):
    times = clock(256, 13) - 3.3
    status = np.zeros(len(times))
    status[np.searchsorted(times, [0, 2, SECONDS])] = 16
    ecg = -900 * np.exp(-(((cycles(times) + 0.5) % 1 - 0.5) ** 2) / 0.0005)  # with the leads swapped
    for session, kind in (("526", "S_Trial3_emotion"), ("527", "N_Trial1_emotion"), ("528", "S_Trial4_emotion")):
        bdf(root / f"Sessions/{session}/Part_5_{kind}.bdf", "EXG2", ecg, status, 256)
    video(root / "Sessions/526/P5-Rec1-2009.07.22.12.05.44_C1 trigger _C_Section_6.avi", 61)
    for name in ("526/P5-Rec1-2009.07.22.12.05.44_BW1 _Section_6.avi", "527/P5-Rec1_C1 trigger _C_Section_7.avi"):
        (root / "Sessions" / name).touch()
    return {"526": "5"}


def deap(root):
    for subject in ("s01", "s02"):
        video(root / f"face_video/{subject}/{subject}_trial02.avi", 50)
    data = np.tile(np.sin(clock(128, 10) * 15), (3, 40, 1))
    data[2, 38] = pulse(clock(128, 10) - 3)
    made(root / "data_preprocessed_python/s01.dat").write_bytes(pickle.dumps({"data": data}, protocol=2))
    made(root / "metadata_csv/participant_ratings.csv").write_text(
        "Participant_id,Trial,Experiment_id\n1,1,2\n1,2,3\n2,2,1\n"
    )
    times = clock(512, 16) - 8.4
    status = np.where((times >= 0) & (times < 0.02) | (times > -7) & (times < -6.9), 4, np.where(times < 0, 3, 0))
    bdf(root / "data_original/s02.bdf", "Plet", pulse(times), status + 0x10000, 512, status_name="")
    return {"s01_trial02": "s01", "s02_trial02": "s02"}


def pressure(path):
    column(path, 90 + 15 * pulse(clock(1000)))


def bp4d(root):
    names = [f"{number}.jpg" if number % 2 else f"{number:04}.jpg" for number in range(len(clock(25)))]
    with zipfile.ZipFile(made(root / "2D+3D/F001.zip"), "w") as archive:
        for name, content in reversed(list(zip(names, encoded(clock(25), ".jpg"), strict=True))):
            archive.writestr(f"F001/T10/{name}", content)
        archive.writestr("F001/T10/0.wrl", "mesh")
    images(root / "2D+3D/M001/T1", names, clock(25))
    made(root / "Thermal/M001/T2/0.jpg").touch()
    for task in ("F001/T10", "M001/T1", "F042/T11"):
        pressure(root / "Physiology" / task / "BP_mmHg.txt")
    return {"F001_T10": "F001", "M001_T1": "M001"}


def mmse_hr(root):
    names = [f"{number}.jpg" for number in range(len(clock(25)))]
    images(root / "first 10 subjects 2D/F013/T8", names, clock(25))
    pressure(root / "first 10 subjects Phydata released/Phydata/F013/T8/BP_mmHg.txt")
    images(root / "T10_T11_30Subjects/M014/T10", names, clock(25))
    column(root / "T10_T11_30PhyBPHRData/M014/T10/Pulse Rate_BPM.txt", MEAN_BPM + 0 * clock(1000))
    return {"F013_T8": "F013", "M014_T10": "M014"}


def v4v(root):
    first, second = root / "Phase 1_ Training_Validation sets", root / "Phase 2_ Testing set"
    video(first / "Videos/train-001_of_002/F001_T1.mkv", 25)
    pressure(first / "Ground truth/BP_raw_1KHz/F001-T1-BP.txt")
    video(second / "Videos/Test/test/1234.mkv", 25)
    rows = [("77", "HR", 130), ("1234", "HR", MEAN_BPM), ("1234", "RR", 15)]
    (second / "test_set_gt_release.txt").write_text(
        "".join(f"{s}.mkv, {kind}" + f", {v}" * 175 + "\n" for s, kind, v in rows)
    )
    return {"1234": "1234", "F001_T1": "F001"}


def cohface(root):
    video(root / "12/0/data.avi", 20, codec="mpeg4")
    with h5py.File(root / "12/0/data.hdf5", "w") as file:
        file["time"], file["pulse"] = 4.4 + clock(256), pulse(clock(256))
        file.attrs["illumination"] = np.array([b"lamp"])
    made(root / "protocols/all/test.txt").write_text("12/0/data\n")
    return {"12/0": "12"}


def mmpd(root):
    pictures = np.array(frames(clock(30), (60, 80)), np.float32) / 255
    fields = {"skin_color": [[5]], "light": "LED-low", "motion": "Watching Videos"}
    savemat(made(root / "subject3/p3_19.mat"), {"video": pictures, "GT_ppg": pulse(clock(30))[None], **fields})
    return {"p3_19": "subject3"}


def ubfc_phys(root):
    video(root / "s46/s46/vid_s46_T2.avi", 35.138, codec="mjpeg")
    column(root / "s46/s46/bvp_s46_T2.csv", pulse(clock(64)))
    column(root / "s46/s46/bvp_s46_T1.csv", np.sin(15 * clock(64)))
    return {"s46_T2": "s46"}


def scamps(root):
    with h5py.File(made(root / "scamps_videos/P000001.mat"), "w") as file:
        file["Xsub"], file["d_ppg"] = np.array(frames(clock(30)), np.float32).T / 255, pulse(clock(30))[:, None]
    (root / "ScampsTrainTestSplit.csv").write_text("File,Split\nP000001.mat,Test\nP000002.mat,Train\n")
    return {"P000001": "P000001"}


def ibvp(root):
    folder, times = root / "Confidential_No-media-use/p08_d", clock(30)
    images(folder / "p08_d_rgb", [f"{1690000000000 + round(1000 * time)}.bmp" for time in times], times)
    np.savetxt(
        folder / "p08_d_bvp.csv",
        np.c_[pulse(times), 0.9 + 0 * times][:-3],
        delimiter=",",
        header="Pulse,SQ2",
        comments="",
    )
    return {"p08_d": "p08"}


def mcd_rppg(root):
    times = clock(29.9)
    for take in ("1020_FullHDwebcam_before", "1020_USBVideo_after"):
        video(root / f"video/{take}.avi", 29.9, codec="mpeg4")
        np.savetxt(made(root / f"ppg_sync/{take}.txt"), np.c_[100 + 40 * pulse(times), 0 * times + 0.003], "%.4f")
    (root / "db.csv").write_text("patient_id,camera,step,video\n1020,FullHDwebcam,before,video/a.avi\n")
    return {"1020_FullHDwebcam_before": "1020", "1020_USBVideo_after": "1020"}


def phys_recorder(folder, name, codec):
    """The camera is slower than its header says, and the sensor starts first."""
    origin, times, sensor = 1673000000.25, clock(27), clock(20, SECONDS + 2) - 1.3
    video(folder / name, 27, header_fps=30, codec=codec)
    tables = {"frames_timestamp.csv": ("frame,timestamp", np.c_[range(len(times)), origin + times])}
    tables["BVP.csv"] = ("timestamp,bvp", np.c_[origin + sensor, 50 + 30 * pulse(sensor)])
    for file, (header, rows) in tables.items():
        np.savetxt(folder / file, rows, "%.6f", ",", header=header, comments="")


def rlap(root):
    phys_recorder(root / "p001/R1", "video_ZIP_MJPG.avi", "mjpeg")
    (root / "p001/R1/video_ZIP_H264.mp4").touch()
    return {"p001/R1": "p001"}


def sums(root):
    phys_recorder(root / "060200/v01", "video_ZIP_H264_face.avi", "h264")
    (root / "060200/v01/video_ZIP_H264_finger.avi").touch()
    return {"060200/v01": "060200"}


def physdrive(root):
    video(root / "AMH1/AS/RGB.mp4", 30)
    (root / "AMH1/AS/IR.mp4").touch()
    images(root / "BFZ2/A1/Align", [f"{number:05}.png" for number in range(len(clock(30)))], clock(30))
    for take in ("AMH1/AS", "BFZ2/A1"):
        savemat(made(root / take / "Label/BVP.mat"), {"BVP": pulse(np.linspace(0, clock(30)[-1], 700))})
    return {"AMH1/AS": "AMH1", "BFZ2/A1": "BFZ2"}


def vitalvideos(root):
    video(root / "ab12_1.mp4", 30)
    streams = {
        "RGB": {"filename": "ab12_1.mp4", "timeseries": [[round(5000 + 1000 * t), 0] for t in clock(30)]},
        "ppg": {"timeseries": [[5000 + 50 * (n // 3), float(pulse(t))] for n, t in enumerate(clock(60))]},
    }
    scenarios = [{"recordings": streams}, {"recordings": {"RGB": {"filename": "ab12_2.mp4"}}}]
    person = {"GUID": "ab12", "participant": {"fitzpatrick": 5}, "scenarios": scenarios}
    (root / "ab12.json").write_text(json.dumps(person))
    return {"ab12_1": "ab12"}


def lgi_ppgi(root):
    folder, sensor = root / "id1/alex/alex_resting", clock(25)[-1] - clock(60, SECONDS + 1)[::-1]
    video(folder / "cv_camera_sensor_stream_handler.avi", 25, codec="raw")
    for name, rows in (
        ("cv_camera_sensor_timer", [(round(1000 * t), 0) for t in clock(25)]),
        ("cms50", [(78, round(50 + 30 * pulse(t))) for t in sensor]),
    ):
        entries = "".join(f"<frame><value1>{a}</value1><value2>{b}</value2></frame>" for a, b in rows)
        (folder / f"{name}_stream_handler.xml").write_text(f"<?xml version='1.0'?><data>{entries}</data>")
    return {"alex_resting": "alex"}


def manifest(root):
    video(root / "clips/é 1.mp4", 24, header_fps=30, times_s=clock(24, 8.4))  # the label lies in its middle
    images(root / "clips/stills", [f"frame{number}.png" for number in range(len(clock(15)))], clock(15))
    column(root / "labels/late.csv", pulse(1.4 + clock(100, 5.6)), "PPG\n")
    rows = [
        "My study",
        "",
        "Video;Subject;Reference;Reference rate (Hz);Reference start (s);FPS;Heart rate (bpm);Light;Split",
    ]
    rows += [
        "clips\\é 1.mp4;Ann;labels\\late.csv;100;1,4;24,0;;dim;train",
        f"clips/stills;Bo;;;;15;{MEAN_BPM:g};Dim;Test",
    ]
    (root / "manifest.csv").write_text("\r\n".join(rows), encoding="utf-16")
    return {"clips/stills": "Bo", "clips/é 1.mp4": "Ann"}


def datasets_dataset(root):
    video(root.with_name("loose.mp4"), 25)
    row = {"subject": [7], "ppg": [pulse(clock(50))], "ppg_rate_hz": [50.0], "light": ["dim"]}
    embedded = datasets.Dataset.from_dict(row | {"video": [str(root.with_name("loose.mp4"))]}).cast_column(
        "video", datasets.Video(decode=False)
    )
    by_path = datasets.Dataset.from_dict(
        {"video": [str(root.with_name("loose.mp4"))], "subject": [8], "heart_rate_bpm": [MEAN_BPM]}
    )
    datasets.DatasetDict(train=embedded, test=by_path).save_to_disk(root)
    return {"test/0": "8", "train/0": "7"}


MINIATURES = {
    "UBFC-rPPG": ubfc,
    "PURE": pure,
    "VIPL-HR": vipl_hr,
    "VIPL-HR-V2": vipl_hr_v2,
    "MAHNOB-HCI": mahnob_hci,
    "DEAP": deap,
    "BP4D+": bp4d,
    "MMSE-HR": mmse_hr,
    "V4V": v4v,
    "COHFACE": cohface,
    "MMPD": mmpd,
    "UBFC-Phys": ubfc_phys,
    "SCAMPS": scamps,
    "iBVP": ibvp,
    "MCD-rPPG": mcd_rppg,
    "RLAP": rlap,
    "SUMS": sums,
    "PhysDrive": physdrive,
    "VitalVideos": vitalvideos,
    "LGI-PPGI": lgi_ppgi,
    "the manifest manifest.csv": manifest,
    "the dataset data": datasets_dataset,
}
