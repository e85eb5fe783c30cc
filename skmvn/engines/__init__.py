from skmvn.engines._base import *
from skmvn.engines._dense import Dense
from skmvn.engines._ep import EP
register_engine("dense", Dense); register_engine("ep", EP); register_engine("auto", Dense)
