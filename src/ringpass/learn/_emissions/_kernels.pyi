from ..._common._arrays import FloatArray

__all__ = ["normal_log_density", "normal_moments"]

def normal_log_density(
    x: FloatArray, means: FloatArray, scales: FloatArray, peaks: FloatArray, out: FloatArray
) -> None: ...
def normal_moments(x: FloatArray, means: FloatArray, weights: FloatArray) -> FloatArray: ...
