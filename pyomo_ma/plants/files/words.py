"""What historians, loggers and operators write beside their numbers."""

import re

STATUS = re.compile(
    r"#\D.*|(bad|uncertain|i/o|no data|no result|not? conn|comm fail|calc fail|scan off|shutdown|pt created|intf"
    r"|configure|(over|under) ?range|out of|time ?out|invalid|err(or|\b)|fail(ed|ure|\b)|offline|missing"
    r"|questionable|suspect|doubtful|stale).*|nan|n/?a|null|-?inf",
    re.IGNORECASE,
)
SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|average|avg|mean|mittelwert|moyenne|median|min(imum)?|max(imum)?"
    r"|std\.? ?(dev)?|count)[.:]?",
    re.IGNORECASE,
)
LOGGED_FAULT = re.compile(  # the whole of a comment. Anything longer is a person's, and may say either thing
    r"bad( (quality|input|data|value))?|(?-i:(Bad|Uncertain)_?[A-Z]\w+)|uncertain|questionable|suspect|invalid|stale"
    r"|error|fault|fail(ed|ure)?|off-?line|(i/o )?time-?out|no (data|result)|not connect(ed)?|scan off|calc failed"
    r"|shutdown|out of (service|range)|(over|under) ?range|intf shut|pt created|#n/a"
    r"|(lost|no|loss of) (comms?|communication|connection|signal)"
    r"|(comms?|communication|connection|signal) (fail(ure)?|error|fault|loss|lost)"
    r"|(sensor|device) failure|config(uration)? error|last (known|usable)( value)?"  # as in OPC Classic
    r"|(\d+\W+|opc_quality_)(bad|uncertain)\)?",
    re.IGNORECASE,
)
LOGGED_GOOD = re.compile(
    r"(?-i:Good\w*)|(\d+\W+|opc_quality_)?good\)?|ok|normal|running|on-?line|true|false|[-\d.,]*|0x\w+",
    re.IGNORECASE,
)
TAG_QUALITY = re.compile(r"good|bad|uncertain|questionable|opc_|-?\d", re.IGNORECASE)  # how one begins

# Headings
QUALITY = re.compile("quali|status", re.IGNORECASE)
VALIDITY = re.compile(r"^(is_?)?valid(ity)?$|^g(ü|ue)ltig", re.IGNORECASE)
COMMENT = re.compile(
    r"comment|remark|(?<![a-z])notes?(?![a-z])|annotation|message|^(observation|reason)s?$|kommentar|bemerkung|notiz|remarque",
    re.IGNORECASE,
)
CLOCK = re.compile(
    r"^(ma\.)?(date|time|datum|zeit|uhrzeit|heure|fecha|hora|epoch|elapsed|x_value)"
    r"[ _/]*(time|stamp|stempel|string|utc|ms|s|sec|min|h)?\s*([(\[].*[)\]])?$|^t\s*[(\[](s|min|h)[)\]]$",
    re.IGNORECASE,
)
ZONE = re.compile(r"^((time)?[ _]?zone|tz|zeitzone)$", re.IGNORECASE)
WHOLE_RUN = re.compile("(run|batch|sample|trial|test|row|record)?")  # whose status is that of all its values
TRIAL = re.compile(r"^(ma\.)?trial$")
ABOUT_THE_ROW = re.compile(
    "|".join(
        ["questionable", *(words.pattern for words in (QUALITY, VALIDITY, COMMENT, CLOCK, ZONE, TRIAL))]
    ),
    re.IGNORECASE,
)

HALF_OF_DAY = re.compile("[AP]M", re.IGNORECASE)
TIME = re.compile(
    r"\d:\d\d|\d[-./](\d\d?|[a-z]{3})[-./]\d|[a-z]{3} \d\d?, \d{4}|\d [a-z]{3,9} \d{4}", re.IGNORECASE
)
