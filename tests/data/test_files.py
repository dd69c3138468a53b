"""Files as people save them give the clean file's rows, or a message that names the line."""

import bz2
import gzip
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import pushsaga_ray as ps
from tests.helpers import rows, train

CLEAN = """size,colour,weight,label
1.5,red,10,oui
2.25,green,12,non
,red,9,oui
0.5,crème,11,non
3.5,green,,oui
1.75,crème,14,non
"""


def fitted(content, name="table.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return train(**{"data": name, "nodes": 2, "epochs": 3, "step_size": 0.1} | options)


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "blank rows": "\n" + CLEAN.replace("non\n", "non\n\n,,,\n"),
    "a title": "Survey of 2024\n\n" + CLEAN,
    "no header": CLEAN.partition("\n")[2],
    "spaces": CLEAN.replace(",", " , "),
    "letter case": CLEAN.replace("size", "SIZE")
    .replace("label", "Label")
    .replace("9,oui", "9,Oui"),
    "NA spellings": CLEAN.replace("\n,red", "\nN/A,red").replace(",,", ",null,"),
    "a trailing separator": each_line(lambda line: line + ","),
    "quotes": each_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(","))),
    "gzip": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_table_gives_the_clean_files_model(content):
    clean, messy = fitted(CLEAN), fitted(content)
    assert list(messy.model.classes) == ["non", "oui"]
    assert messy.model.z.tobytes() == clean.model.z.tobytes()


def test_parquet_and_a_data_frame_give_the_model_of_the_csv():
    clean, frame = fitted(CLEAN), pd.read_csv("table.csv")
    frame.to_parquet("table.parquet")
    for data in ("table.parquet", frame):
        assert fitted("", data=data).model.z.tobytes() == clean.model.z.tobytes()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("2.25", "two"), r"table.csv, line 3: 'two' is not a plain number"),
        (CLEAN.replace("2.25", "inf"), r"line 3: size is infinite"),
        (CLEAN.replace("2.25,", ""), r"table.csv, line 3"),
        (CLEAN.replace("2.25", '"2,25"'), r"line 3: '2,25' has a comma"),
        (CLEAN.replace("weight", "Size"), r"two columns called"),
        (CLEAN.replace("non", "oui"), r"one class only"),
        (gzip.compress(CLEAN.encode())[:-12], r"truncated"),
        ("", r"is empty"),
        ("a," * 20_001 + "label\n", r"the limit for a table is 20,000"),
        ("id,label\n" + "".join(f"n{i},{i % 2}\n" for i in range(40)), r"drop='id'"),
        ("mass,label\n1 kg,a\n2 kg,b\n", r"line 2: '1 kg' is not a plain number"),
        (CLEAN.encode().replace(b"2.25,g", b"2.25,\xe9"), r"line 3 is not UTF-8"),
    ],
    ids=range(12),
)
def test_a_faulty_table_is_refused_with_the_cause(content, message):
    with pytest.raises(ps.InputError, match=message):
        fitted(content)


def test_a_row_of_totals_is_left_out():
    assert "means of other rows: line 8." in " ".join(fitted(CLEAN + "9.5,,56,Total\n").notes)


def test_empty_cells_and_rows_without_a_label_are_counted():
    notes = " ".join(fitted(CLEAN + "1,red,3,\n").notes)
    assert "1 in size, 1 in weight" in notes
    assert "Left out 1 row with no label (line 8)" in notes


@pytest.mark.parametrize(
    ("no", "yes", "classes"),
    [
        ("0", "1", [0, 1]),
        ("-1", "+1", [-1, 1]),
        ("1", "2", [1, 2]),
        ("False", "True", [False, True]),
    ],
)
def test_any_two_labels_give_one_model(no, yes, classes):
    result = fitted(CLEAN.replace("non", no).replace("oui", yes))
    assert result.model.classes.tolist() == classes
    assert result.model.z.tobytes() == fitted(CLEAN).model.z.tobytes()


def test_target_drop_and_a_test_file():
    Path("test.csv").write_text("label,weight,colour\noui,10,red\nnon,3,blue\n")
    result = fitted(CLEAN, target="colour", drop="size", test_data="test.csv")
    assert list(result.model.classes) == ["crème", "green", "red"]
    assert result.model.encoder.schema.names == ["weight", "label"]
    assert result.test_accuracy in (0, 0.5)


def test_predict_matches_columns_by_name_and_keeps_text_inert(pushsaga):
    result = fitted(CLEAN.replace("oui", "=1+1"), out="run", epochs=50)
    Path("new.csv").write_text("Weight;extra;COLOUR;size\n10;x;red;1,5\n12;y;green;2,25\n")
    code, out, _ = pushsaga("predict", "run", "new.csv")
    header, *lines = (line.split(",") for line in out.splitlines())
    assert (code, header) == (0, ["prediction", "p_=1+1", "p_non"])
    assert [line[0] for line in lines] == ["'=1+1", "non"]
    printed = np.array([line[1:] for line in lines], float)
    np.testing.assert_allclose(printed, result.predict_proba("table.csv")[:2], rtol=1e-12)


def test_predict_names_a_missing_column(pushsaga):
    fitted(CLEAN, out="run")
    Path("new.csv").write_text("size,colour\n1,red\n")
    code, _, err = pushsaga("predict", "run", "new.csv")
    assert code == 2 and "lacks the column weight" in err


LIBSVM = "+1 1:0.5 3:1\n-1 2:1.5\n+1 1:1 4:2\n-1 2:0.5 3:-1\n"


def test_libsvm_with_comments_unsorted_indices_and_another_base():
    clean = fitted(LIBSVM, "a.svm")
    messy = "# header\r\n1 3:1 1:0.5 # why\r\n\r\n-1 2:1.5\r\n1 4:2  1:1\r\n-1.0 3:-1 2:0.5"
    from_zero = "+1 0:0.5 2:1\n-1 1:1.5\n+1 0:1 3:2\n-1 1:0.5 2:-1\n"
    for content in (messy, from_zero):
        assert fitted(content, "b.svm").model.z.tobytes() == clean.model.z.tobytes()


def test_libsvm_files_share_one_index_base_and_width():
    Path("test.svm").write_text("+1 0:1 6:1\n-1 2:1\n")
    result = fitted(LIBSVM, "a.svm", test_data="test.svm", preprocess="none")
    assert len(result.model.z) == 7 + 1
    Path("narrow.svm").write_text("2:1.5\n")
    expected = result.predict_proba(np.array([[0, 0, 1.5, 0, 0, 0, 0]]))
    np.testing.assert_allclose(result.predict_proba("narrow.svm"), expected)


@pytest.mark.parametrize("line", ["1 2:1 2:3", "1 2:x", "1 2", "1 99999999999:1"])
def test_a_faulty_libsvm_line_is_named(line):
    with pytest.raises(ps.InputError, match="line 5"):
        fitted(LIBSVM + line, "a.svm")


@pytest.mark.parametrize("preprocess", ["none", "standardize", "unit-norm", "max-abs"])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_sparse_rows_give_the_model_of_their_dense_copy(preprocess, index):
    X, y = rows(80, 12, 3)
    X[:, 3:][np.abs(X[:, 3:]) < 1] = 0  # the full columns are centred, the others not
    A = sparse.csr_array(X)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    dump_svmlight_file(X, y, "a.svm")
    options = {"nodes": 3, "epochs": 5, "preprocess": preprocess}
    dense = train(data=(X, y), **options)
    for data in ((A, y), "a.svm"):
        np.testing.assert_allclose(train(data=data, **options).model.z, dense.model.z, atol=1e-12)


def write_idx(path, array):
    header = bytes([0, 0, 8, array.ndim]) + b"".join(n.to_bytes(4) for n in array.shape)
    path.parent.mkdir(parents=True, exist_ok=True)
    content = header + array.astype(np.uint8).tobytes()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)


@pytest.mark.parametrize(("folder", "ending"), [("set", ".gz"), ("set/MNIST/raw", "")])
def test_idx_folders_and_npz_agree_and_truncation_is_found(folder, ending):
    X, y = np.random.default_rng(0).integers(0, 256, (20, 3, 3)), np.arange(20) % 2
    images = Path(f"{folder}/train-images-idx3-ubyte{ending}")
    write_idx(images, X)
    write_idx(Path(f"{folder}/train-labels-idx1-ubyte{ending}"), y)
    np.savez("set.npz", X=X, y=y)
    a, b = (train(data=data, epochs=2) for data in ("set", "set.npz"))
    assert a.model.z.tobytes() == b.model.z.tobytes()
    images.write_bytes(images.read_bytes()[:-20])
    with pytest.raises(ps.InputError, match="truncated"):
        train(data="set")


@pytest.mark.slow
def test_a_network_gets_pixels_centred_on_one_mean():
    X, y = np.random.default_rng(0).integers(0, 256, (20, 3, 3)), np.arange(20) % 2
    write_idx(Path("set/train-images-idx3-ubyte"), X)
    write_idx(Path("set/train-labels-idx1-ubyte"), y)
    model = train(data="set", model="mlp", epochs=0).model
    pixels = X.reshape(20, 9)
    centred = pixels - pixels.mean()
    encoded = model.encoder.encode(model.read(pixels), float)
    np.testing.assert_allclose(encoded[:, :9], centred / np.abs(centred).max())


def test_a_failed_download_points_at_local_files(monkeypatch, tmp_path):
    from urllib.error import URLError

    from torchvision.datasets import utils

    attempts = []

    def refuse(url, *_):
        attempts.append(url)
        raise URLError("blocked")

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(utils, "_get_redirect_url", lambda url, **_: refuse(url))
    monkeypatch.setattr(utils, "_urlretrieve", refuse)
    with pytest.raises(ps.InputError, match="Point data at a local copy"):
        train(data="mnist")
    assert attempts


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_toml_as_people_save_it(encoding):
    text = '# réglages\r\nStep-Size = 0.5\r\nNODES = 4\r\ntopology = " Ring "\r\n'
    Path("a.toml").write_bytes(text.encode(encoding))
    settings = ps.Settings.create("a.toml", nodes=3)
    assert (settings.step_size, settings.nodes) == (0.5, 3)
    assert ps.make_graph(settings.topology, 3).edges == 3


def test_a_dropped_column_need_only_be_at_one_site():
    Path("a.csv").write_text("id,x,label\n7,1,0\n8,2,1\n")
    Path("b.csv").write_text("x,label\n3,0\n4,1\n")
    assert train(shards="*.csv", drop="ID", epochs=1).model.encoder.schema.names == ["x"]
    with pytest.raises(ps.InputError, match=r"Unknown drop column 'ids'\. Did you mean 'id'"):
        train(shards="*.csv", drop="ids")


def test_predict_prints_expected_counts_and_not_their_logarithms(pushsaga):
    Path("a.csv").write_text("x,y\n0,10\n1,40\n0,30\n1,60\n")
    train(data="a.csv", model="poisson", l2=0, nodes=2, out="run")
    printed = pushsaga("predict", "run", "a.csv")[1].split()
    np.testing.assert_allclose(np.array(printed[1:], float), [20, 50, 20, 50], rtol=1e-5)
