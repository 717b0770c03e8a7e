import pytest


@pytest.fixture(params=["auto", "stiff", "scipy"])
def method(request):
    """Both steppers in C, and SciPy."""
    return request.param
