import numpy as np
import pytest
import rasterio
from affine import Affine

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.gis import rasters
from stemwalk_station.formats.gis.rasters import open_raster, write_raster, writing_raster
from stemwalk_station.geometry.grid import Grid

UTM = "EPSG:32611"
GRID = Grid(500_000.0, 4_000_020.0, 0.5, (40, 60))


def slope(grid):
    xy = grid.centres(*np.indices(grid.shape))
    return (0.3 * (xy[..., 0] - 500_000) + 0.1 * (xy[..., 1] - 4_000_000)).astype(np.float32)


def foreign(path, values, transform, crs, **profile):
    values = values.reshape(-1, *values.shape[-2:])
    shape = {"count": len(values), "height": values.shape[1], "width": values.shape[2]}
    with rasterio.open(path, "w", dtype=values.dtype, crs=crs, transform=transform, **shape, **profile) as f:
        f.write(values)
    return path


def test_written_raster_is_cloud_optimised_and_reads_back(tmp_path):
    values = slope(GRID)
    values[3, 4] = np.nan
    path = tmp_path / "forêt d'été" / "terrain.tif"
    write_raster(path, values, GRID, UTM, unit="metre", tags={"vertical_datum": "ellipsoid"})
    file = open_raster(path)
    assert (file.crs, file.grid(), file.vertical_datum) == (UTM, GRID, "ellipsoid")
    np.testing.assert_array_equal(file.heights_m(), values)
    with rasterio.open(path) as stored:
        assert stored.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    assert [p.name for p in path.parent.iterdir()] == ["terrain.tif"]


def test_windows_reach_beyond_the_file_and_other_grids_are_resampled(tmp_path):
    write_raster(tmp_path / "a.tif", slope(GRID), GRID, UTM)
    file = open_raster(tmp_path / "a.tif")
    part = file.heights_m(GRID.window(-2, 50, 10, 20))
    np.testing.assert_array_equal(part[2:, :10], slope(GRID)[:8, 50:])
    assert np.isnan(part[:2]).all() and np.isnan(part[:, 10:]).all()
    assert np.isnan(file.heights_m(GRID.window(100, 100, 3, 3))).all()
    other = Grid(500_005.1, 4_000_015.2, 0.2, (20, 20))
    np.testing.assert_allclose(file.heights_m(other), slope(other), atol=1e-3)


def test_blocks_never_written_hold_no_data(tmp_path):
    with writing_raster(tmp_path / "a.tif", GRID, None, bands=2, band_names=["red", "nir"]) as raster:
        raster.write(np.ones((2, 5, 5)), GRID.window(10, 20, 5, 5))
    file = open_raster(tmp_path / "a.tif")
    assert file.crs is None and file.band_names == ("red", "nir")
    assert np.nansum(file.read()) == np.nansum(file.read()[:, 10:15, 20:25]) == 50


def test_alpha_is_a_mask_and_one_saturated_band_is_not(tmp_path):
    picture = np.full((4, *GRID.shape), 255, np.uint8)
    picture[3, 0, 0], picture[1, 1:] = 0, 9
    write_raster(tmp_path / "rgba.tif", picture, GRID, UTM)
    values = open_raster(tmp_path / "rgba.tif").read()
    assert values.shape[0] == 3 and np.isnan(values).sum() == 3
    path = foreign(tmp_path / "rgb.tif", picture[:3], rasters.transform_of(GRID), UTM, nodata=255)
    assert np.isnan(open_raster(path).read()).any(axis=0).sum() == GRID.shape[1]


@pytest.mark.parametrize(
    ("crs", "height_m"), [("EPSG:2903", 30.48), ("EPSG:26910+6360", 30.48), ("EPSG:2903+5703", 100)]
)
def test_feet_become_metres(tmp_path, crs, height_m):
    path = foreign(tmp_path / "a.tif", np.full((4, 4), 100.0), Affine(3, 0, 1.6e6, 0, -3, 1.4e6), crs)
    assert open_raster(path).heights_m() == pytest.approx(height_m, abs=1e-3)


def test_degrees_and_south_up_files_get_a_metric_north_up_grid(tmp_path):
    values = np.arange(100, dtype=np.float32)[:, None].repeat(100, 1)
    file = open_raster(foreign(tmp_path / "a.tif", values, Affine(1e-5, 0, -117, 0, 1e-5, 36), "EPSG:4326"))
    grid = file.grid(UTM)
    heights = file.heights_m(grid, UTM)
    assert grid.cell_m == pytest.approx(1.0, abs=0.05)
    assert np.nanmean(heights[:10]) > 90 > 10 > np.nanmean(heights[-10:])


def test_undeclared_nodata_is_not_a_height(tmp_path):
    values = np.array([[1, -9999], [-3.4e38, np.inf]], np.float32)
    path = foreign(tmp_path / "a.tif", values, rasters.transform_of(GRID), UTM)
    assert np.isnan(open_raster(path).heights_m()).sum() == 3


def test_damaged_indirect_and_huge_files_are_refused(tmp_path, monkeypatch):
    write_raster(tmp_path / "a.tif", np.random.default_rng(0).random(GRID.shape), GRID, UTM)
    (tmp_path / "cut.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:3000])
    (tmp_path / "vrt.tif").write_text(
        '<VRTDataset rasterXSize="2" rasterYSize="2"><VRTRasterBand dataType="Byte" band="1"/></VRTDataset>'
    )
    for name in ("cut.tif", "vrt.tif", "absent.tif"):
        with pytest.raises(InputError, match=name):
            open_raster(tmp_path / name).read()
    monkeypatch.setattr(rasters, "MAX_VALUES_AT_ONCE", 100)
    with pytest.raises(InputError, match="limit"):
        open_raster(tmp_path / "a.tif").read()
