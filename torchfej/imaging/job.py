from torchfej.imaging.screening import Screened as Screened
