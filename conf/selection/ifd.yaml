# IFD: the rows whose prompt helps least to predict their response.
method: ifd
