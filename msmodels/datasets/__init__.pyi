from ._load import load as load
from ._synthetic import synthetic_register as synthetic_register
