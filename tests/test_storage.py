import json

import numpy as np
import pytest
import torch

import difffilter as df

BUILT_IN = [(system, name) for system in df.systems.names() for name in df.systems.get(system).filters]


def own_filter(r=1.0):
    return df.ExtendedKalmanFilter(
        f=torch.nn.Linear(2, 2, dtype=torch.float64),
        h=lambda x: x,
        Q=df.Covariance([[2 * r, 1], [1, 2]]),
        R=df.Diagonal([r, 2 * r], tied=True, unit="m^2"),
        x0=[0, 0],
        P0=np.eye(2),
    )


def values(flt):
    return torch.cat([parameter().detach().flatten() for parameter in df.tunables(flt).values()])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "params.json"


@pytest.mark.parametrize(("system", "name"), BUILT_IN)
def test_every_built_in_filter_comes_back_with_its_values(path, system, name):
    flt = df.systems.get(system).filter(name)
    with torch.no_grad():
        for parameter in df.tunables(flt).values():
            parameter.raw.lerp_(parameter.upper, 0.1)
    df.save(flt, path)
    loaded = df.load(path)
    assert type(loaded) is type(flt)
    torch.testing.assert_close(values(loaded), values(flt), rtol=1e-12, atol=0)


def test_the_plant_comes_back_and_values_for_another_rate_are_refused(path):
    df.save(df.systems.get("grid-frequency", rate=1000, nominal=50).filter("ekf"), path)
    assert df.load(path).x0[4] == pytest.approx(2 * np.pi / 20)
    with pytest.raises(df.InputError, match="1000 samples a second"):
        df.load(path, into=df.systems.get("grid-frequency").filter("ekf"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_your_own_filter_is_saved_in_natural_units_with_its_network(path, encoding):
    flt = own_filter(3.0)
    df.save(flt, path)
    saved = json.loads(path.read_text())["values"]["R"]
    assert np.allclose(saved["value"], [[3, 0], [0, 6]]) and saved["unit"] == "m^2"
    path.write_text(path.read_text(), encoding=encoding)
    loaded = df.load(path, into=own_filter())
    assert values(loaded).allclose(values(flt)) and loaded.f.weight.equal(flt.f.weight)
    with pytest.raises(df.InputError, match="into=my_filter"):
        df.load(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(version=2), "Upgrade"),
        (lambda d: d.pop("format"), "not a params.json"),
        (lambda d: d.update(options=[]), "damaged"),
        (lambda d: d["values"].pop("R"), "the filter has"),
        (lambda d: d["values"].update(R=3), "damaged"),
        (lambda d: d["values"]["R"].update(value=[[-1, 0], [0, -2]]), "no negative entry"),
        (lambda d: d["values"]["R"].update(value="__import__('os')"), "real numbers"),
        (lambda d: d["weights"].update({"f.bias": [1]}), "shape"),
    ],
)
def test_a_bad_file_is_refused_and_leaves_the_filter_as_it_was(path, damage, message):
    df.save(own_filter(3.0), path)
    document = json.loads(path.read_text())
    damage(document)
    path.write_text(json.dumps(document))
    flt = own_filter()
    with pytest.raises(df.InputError, match=message):
        df.load(path, into=flt)
    assert values(flt).equal(values(own_filter()))


def test_a_filter_that_holds_nan_does_not_replace_a_good_file(path):
    flt = own_filter()
    df.save(flt, path)
    good = path.read_bytes()
    flt.R.raw.data.fill_(torch.nan)
    with pytest.raises(df.InputError, match="NaN"):
        df.save(flt, path)
    assert path.read_bytes() == good


def test_what_is_not_a_filter_is_named(path):
    df.save(own_filter(), path)
    with pytest.raises(df.InputError, match="not a function"):
        df.load(path, into=own_filter)
    with pytest.raises(df.InputError, match="not a dict"):
        df.save({}, path)
    with pytest.raises(df.InputError, match="finite number"):
        df.systems.get("grid-frequency", rate=None)
