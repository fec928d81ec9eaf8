// The native backend's library. It is built once for each instruction set, and called by ctypes.
#include "simd.h"

#include "rows.h"

#include "../exposure.h"
#include "../jpeg.h"
#include "../mosaic.h"
#include "../repair.h"
#include "../series/merging.h"
#include "blur.h"
#include "diffuse.h"
#include "examining.h"
#include "filter.h"
#include "grid.h"
#include "speckle.h"
#include "stage.h"
#include "survey.h"
