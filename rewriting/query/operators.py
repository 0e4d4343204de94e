"""MongoDB's expression operators and accumulators, by what they do with their arguments. Any other is unknown."""

from typing import Final


def _named(names: str) -> frozenset[str]:
    return frozenset("$" + name for name in names.split())


CONSTANT: Final = _named("literal const meta")
COMPARING: Final = _named("eq ne gt gte lt lte")
LOGICAL: Final = _named("and or not")
TOTALLING: Final = _named("sum avg min max stdDevPop stdDevSamp")
BINDING: Final = _named("let map filter reduce sortArray")
SCRIPTED: Final = _named("function accumulator")
ON_SETS: Final = _named("setDifference setEquals setIntersection setIsSubset allElementsTrue anyElementTrue")
PICKING: Final = _named("first last arrayElemAt")
"""As expressions they give one element of an array."""
RANKING: Final = _named("minN maxN median percentile")
PASSING_NAMED: Final = _named(
    "cond switch zip shift setField unsetField firstN lastN minN maxN top topN bottom bottomN"
)
"""Their arguments are named, and the result may be one of them."""
PASSING: Final = _named("ifNull concatArrays setUnion slice reverseArray mergeObjects push addToSet locf")
MEASURING: Final = _named("size isArray type indexOfArray bsonSize toHashedIndexKey")
"""They take an array as a whole, and give a scalar."""
ON_SCALARS: Final = _named(
    """abs add ceil divide exp floor ln log log10 mod multiply pow round sqrt subtract trunc sigmoid cmp range rand
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh degreesToRadians radiansToDegrees
    bitAnd bitOr bitXor bitNot binarySize tsSecond tsIncrement isNumber createObjectId createUUID currentDate
    convert toBool toDate toDecimal toDouble toInt toLong toObjectId toString toUUID
    concat indexOfBytes indexOfCP ltrim rtrim trim regexFind regexFindAll regexMatch replaceOne replaceAll split
    strLenBytes strLenCP strcasecmp substr substrBytes substrCP toLower toUpper
    dateAdd dateDiff dateFromParts dateFromString dateSubtract dateToParts dateToString dateTrunc dayOfMonth dayOfWeek
    dayOfYear hour isoDayOfWeek isoWeek isoWeekYear millisecond minute month second week year
    count rank denseRank documentNumber covariancePop covarianceSamp derivative integral expMovingAvg linearFill
    minMaxScaler"""
)
STATISTICS: Final = (TOTALLING | RANKING) - _named("min max")
"""Their result depends on how often each value occurs."""
IGNORING_REPEATS: Final = COMPARING | LOGICAL | ON_SETS | MEASURING | ON_SCALARS | SCRIPTED | _named("in min max")
"""They take distinct members, even where their result is then totalled."""
COLLECTING: Final = _named("push addToSet firstN lastN topN bottomN")
"""As accumulators they give an array with an element for each document."""
KNOWN: Final = frozenset[str]().union(
    *(CONSTANT, COMPARING, LOGICAL, TOTALLING, BINDING, SCRIPTED, ON_SETS, PICKING, RANKING, PASSING_NAMED, PASSING),
    *(MEASURING, ON_SCALARS, _named("in getField objectToArray arrayToObject")),
)
