# Text that differs in its bytes but not to the eye, and text that differs only a little.

# Unicode can store an accented letter whole, or as a letter and then its marks. Base R cannot
# convert between the two, so the letters are listed here. Those of other scripts stay as they are.

# ASCII stand-ins for the marks, in the order in which Unicode puts them after a letter.
latin_marks <- c(
  ";" = 0x328, "," = 0x327, "+" = 0x31b, "!" = 0x323, "_" = 0x331, "/" = 0x326, "`" = 0x300,
  "'" = 0x301, "^" = 0x302, "~" = 0x303, "=" = 0x304, "(" = 0x306, "." = 0x307, ":" = 0x308,
  "?" = 0x309, "*" = 0x30a, "#" = 0x30b, "<" = 0x30c
)

# The parts of the letters from code point `first` on, by code point. A dash skips one.
latin_letters <- function(first, ...) {
  spelled <- strsplit(strsplit(paste(...), " ", fixed = TRUE)[[1]], "")
  parts <- lapply(spelled, function(x) unname(c(utf8ToInt(x[1]), latin_marks[x[-1]])))
  stats::setNames(parts, first + seq_along(parts) - 1)[lengths(parts) > 1]
}

# The parts of the letters at the code points `whole`, each a `base` letter and one `mark`.
marked_letters <- function(mark, whole, base = whole - 1) {
  stats::setNames(lapply(base, c, mark), whole)
}

letter_parts <- c(
  latin_letters(0xc0,
    "A` A' A^ A~ A: A* - C, E` E' E^ E: I` I' I^ I: - N~ O` O' O^ O~ O: - - U` U' U^ U: Y' - - a`",
    "a' a^ a~ a: a* - c, e` e' e^ e: i` i' i^ i: - n~ o` o' o^ o~ o: - - u` u' u^ u: y' - y: A=",
    "a= A( a( A; a; C' c' C^ c^ C. c. C< c< D< d< - - E= e= E( e( E. e. E; e; E< e< G^ g^ G( g(",
    "G. g. G, g, H^ h^ - - I~ i~ I= i= I( i( I; i; I. - - - J^ j^ K, k, - L' l' L, l, L< l< - - -",
    "- N' n' N, n, N< n< - - - O= o= O( o( O# o# - - R' r' R, r, R< r< S' s' S^ s^ S, s, S< s< T,",
    "t, T< t< - - U~ u~ U= u= U( u( U* u* U# u# U; u; W^ w^ Y^ y^ Y: Z' z' Z. z. Z< z<"
  ),
  latin_letters(0x1a0, "O+ o+ - - - - - - - - - - - - - U+ u+"),
  latin_letters(0x1cd, "A< a< I< i< O< o< U< u< U:= u:= U:' u:' U:< u:< U:` u:`"),
  latin_letters(0x1e6, "G< g< K< k< O; o; - - - - j< - - - G' g' - - N` n`"),
  latin_letters(0x218, "S/ s/ T/ t/"),
  latin_letters(0x1e02,
    "B. b. B! b! B_ b_ C,' c,' D. d. D! d! D_ d_ D, d, - - E=` e=` E=' e=' - - - - E,( e,( F.",
    "f. G= g= H. h. H! h! H: h: H, h, - - - - I:' i:' K' k' K! k! K_ k_ L! l! L!= l!= L_ l_ - -",
    "M' m' M. m. M! m! N. n. N! n! N_ n_ - - O~' o~' O~: o~: O=` o=` O=' o=' P' p' P. p. R. r. R!",
    "r! R!= r!= R_ r_ S. s. S! s! S'. s'. S<. s<. S!. s!. T. t. T! t! T_ t_ - - - - - - - - U~'",
    "u~' U=: u=: V~ v~ V! v! W` w` W' w' W: w: W. w. W! w! X. x. X: x: Y. y. Z^ z^ Z! z! Z_ z_ h_",
    "t: w* y* - - - - - - A! a! A? a? A^' a^' A^` a^` A^? a^? A^~ a^~ A!^ a!^ A(' a(' A(` a(` A(?",
    "a(? A(~ a(~ A!( a!( E! e! E? e? E~ e~ E^' e^' E^` e^` E^? e^? E^~ e^~ E!^ e!^ I? i? I! i! O!",
    "o! O? o? O^' o^' O^` o^` O^? o^? O^~ o^~ O!^ o!^ O+' o+' O+` o+` O+? o+? O+~ o+~ O+! o+! U!",
    "u! U? u? U+' u+' U+` u+` U+? u+? U+~ u+~ U+! u+! Y` y` Y! y! Y? y? Y~ y~"
  ),
  # Greek, Cyrillic and Arabic
  marked_letters(
    0x301, c(0x386, 0x388:0x38a, 0x38c, 0x38e, 0x38f, 0x3ac:0x3af, 0x3cc:0x3ce),
    c(0x391, 0x395, 0x397, 0x399, 0x39f, 0x3a5, 0x3a9) + rep(c(0, 32), each = 7)
  ),
  marked_letters(0x308, c(0x3ca, 0x3cb), c(0x3b9, 0x3c5)),
  marked_letters(0x308, c(0x401, 0x407, 0x451, 0x457), c(0x415, 0x406, 0x435, 0x456)),
  marked_letters(0x306, c(0x40e, 0x419, 0x439, 0x45e), c(0x423, 0x418, 0x438, 0x443)),
  marked_letters(0x654, c(0x623, 0x624, 0x626), c(0x627, 0x648, 0x64a)),
  marked_letters(0x653, 0x622, 0x627), marked_letters(0x655, 0x625, 0x627),
  # Devanagari and Bengali
  marked_letters(0x93c, 0x958:0x95f, c(0x915:0x917, 0x91c, 0x921, 0x922, 0x92b, 0x92f)),
  marked_letters(0x9bc, c(0x9dc, 0x9dd, 0x9df), c(0x9a1, 0x9a2, 0x9af)),
  marked_letters(0x9be, 0x9cb, 0x9c7), marked_letters(0x9d7, 0x9cc, 0x9c7),
  # Hiragana and, 96 further on, katakana
  marked_letters(0x3099, outer(
    c(seq(0x304c, 0x3062, 2), seq(0x3065, 0x3069, 2), seq(0x3070, 0x307c, 3)), c(0, 96), `+`
  )),
  marked_letters(
    0x309a, outer(seq(0x3071, 0x307d, 3), c(0, 96), `+`),
    outer(seq(0x306f, 0x307b, 3), c(0, 96), `+`)
  )
)

# A Korean syllable is numbered by its two or three letters.
hangul_parts <- function(point) {
  k <- point - 0xac00
  c(0x1100 + k %/% 588, 0x1161 + k %% 588 %/% 28, if (k %% 28 > 0) 0x11a7 + k %% 28)
}

# Text with each listed letter in its parts.
decomposed <- function(text) {
  points <- lapply(text, utf8ToInt)
  each <- unlist(points)
  distinct <- unique(each)
  parts <- as.list(distinct)
  listed <- match(distinct, as.integer(names(letter_parts)))
  parts[!is.na(listed)] <- letter_parts[listed[!is.na(listed)]]
  korean <- distinct >= 0xac00 & distinct <= 0xd7a3
  parts[korean] <- lapply(distinct[korean], hangul_parts)
  parts <- parts[match(each, distinct)]
  owner <- rep(rep(seq_along(text), lengths(points)), lengths(parts))
  each <- as.integer(unlist(parts, use.names = FALSE))
  # Marks in different places on a letter may be typed in any order. Those above it may not.
  place <- pmin(match(each, latin_marks, 0), match(0x300, latin_marks))
  sorted <- order(owner, cumsum(place == 0), place)
  vapply(split(each[sorted], factor(owner, seq_along(text))), intToUtf8, "", USE.NAMES = FALSE)
}

# What word processors and phones put in place of each plain character.
mark_variants <- c(
  " " = "[\\h\\v\u00a0]", "'" = "[\u2018\u2019\u02bc\u00b4]", "\"" = "[\u201c\u201d]",
  "-" = "[\u2010-\u2015\u2212]"
)

# A form that is equal for all UTF-8 text that prints alike, spaces at its ends aside.
visible_form <- function(text) {
  odd <- which(grepl("[^ -~]", text, perl = TRUE))
  if (length(odd) > 0) {
    plain <- text[odd]
    for (to in names(mark_variants)) plain <- gsub(mark_variants[[to]], to, plain, perl = TRUE)
    text[odd] <- decomposed(gsub("[\\p{Cf}\\p{Cc}\u034f\ufe00-\ufe0f]", "", plain, perl = TRUE))
  }
  trim(text)
}

# A form that also ignores case, spaces and leading zeros. The zeros of "1.05" and the
# space in "1 11" are kept, since they change the numbers.
loose_form <- function(text) {
  text <- gsub("(?<![0-9])(?<![0-9][.,])(?<!^[.,])0+(?=[0-9])", "", visible_form(text), perl = TRUE)
  tolower(gsub("(?<![0-9]) | (?! *[0-9])", "", text, perl = TRUE))
}

# Each text in the shortest of the spellings that share its `form`, whatever their order.
one_spelling <- function(text, form = visible_form) {
  by_distinct(text, function(spellings) {
    forms <- form(spellings)
    if (!anyDuplicated(forms)) return(spellings)
    ranked <- order(nchar(spellings, "bytes"), spellings, method = "radix")
    spellings[ranked][match(forms, forms[ranked])]
  })
}
