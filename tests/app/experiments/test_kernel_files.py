import numpy as np
from scipy import ndimage


def test_a_kernel_file_is_repaired_and_the_report_says_so(run, folder, truth):
    kernel = np.outer(*[[0, 0, 1, 6, 1, 0, 0]] * 2) / 64
    np.savetxt(folder / "wrapped.txt", np.fft.ifftshift(kernel))
    np.save(folder / "seen.npy", ndimage.convolve(truth / 255, kernel, mode="wrap"))
    done = run(
        "observations: {files: seen.npy, operator: {kind: blur, kernel: wrapped.txt}}\n"
        "sets: {kind: residual_ball, radius: 1e-3}\n"
    )
    (result,) = done.out.glob("restored.*")
    assert abs(255 * np.load(result) - truth).max() < 1
    assert any("wrapped.txt: stored with its centre" in note for note in done.report["notes"])
