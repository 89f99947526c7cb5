# Writes the files in this folder:  LC_ALL=C.UTF-8 Rscript make.R
# Needs the packages haven and bit64. The kept files are from R 4.2.2. The cohort is made up, and is the one in
# test_one_cohort.py.
library(haven)
library(bit64)
Sys.setenv(TZ = "Asia/Tokyo")

ids <- c("9007199254740993", "9007199254740992", "9007199254740995", "17")
seen <- c("2024-01-02 00:30:00", "2024-03-31 23:45:10", "2024-07-01 12:00:00", NA)
arms <- c(control = 1, low = 2, high = 3)
subjects <- data.frame(
  id = as.integer64(ids),
  start = as.Date(c("2024-01-01", "2024-02-28", "1959-12-31", "2024-06-30")),
  left = c(0, 2.5, 4, 30),
  right = c(3, NA, 4, 60),
  arm = factor(c("low", "control", NA, "high"), levels = names(arms)),
  age = c(31.5, NA, 27, 60),
  site = c("Zürich", "東京", "Zürich", "Дон"),
  seen = as.POSIXct(seen, tz = "America/New_York"),
  woke = hms::hms(c(30600, 0, 86399, NA)),
  smoker = c(TRUE, FALSE, NA, TRUE)
)
diary <- data.frame(
  id = rep(subjects$id, each = 2),
  time = as.POSIXct(paste(rep(subjects$start, each = 2), c("06:00:00", "18:00:00")), tz = "Europe/Paris"),
  value = c(0.5, -1.25, NA, 2, 7, 0, 1, 3)
)
saveRDS(subjects, "subjects.rds")
saveRDS(diary, "diary.rds", compress = "xz")

# A workspace, with other things in it and the same columns under other classes.
subjects$id <- I(ids)
subjects$arm <- labelled(c(2, 1, tagged_na("a"), 3), c(arms, refused = tagged_na("a")))
subjects$age <- labelled_spss(c(31.5, 999, 27, 60), c(unknown = 999), na_values = 999)
subjects$left <- as.difftime(subjects$left * 24, units = "hours")
subjects$right <- labelled_spss(c(3, -8, 4, 60), na_range = c(-9, -1))
subjects$seen <- as.POSIXlt(seen)
trajectories <- tibble::as_tibble(diary)
trajectories$value <- scale(diary$value, center = FALSE, scale = 1)
helper <- compiler::cmpfun(function(x, ...) x + 1)
model <- lm(value ~ 1, diary)
codebook <- data.frame(name = "arm", meaning = "treatment")
save(helper, model, codebook, subjects, trajectories, file = "workspace.RData", compress = "bzip2")

# pyreadstat cannot write this format. It holds neither labels nor long integers.
sas <- readRDS("subjects.rds")
sas$id <- ids
sas$arm <- as.character(sas$arm)
sas$arm[3] <- ""
sas$age[2] <- tagged_na("A")
sas$start <- structure(as.numeric(sas$start) + 3653, format.sas = "WORDDATE")
sas$seen <- as.POSIXct(seen, tz = "UTC")
for (name in c("sas", "diary")) {
  table <- get(name)
  table$id <- as.character(table$id)
  if (name == "diary") table$time <- as.POSIXct(format(table$time), tz = "UTC")
  path <- tempfile()
  write_sas(table, path)
  packed <- gzfile(paste0(if (name == "sas") "subjects" else name, ".sas7bdat.gz"), "wb")
  writeBin(readBin(path, "raw", file.size(path)), packed)
  close(packed)
}

# One odd column in each frame.
with_x <- function(x) {
  frame <- data.frame(id = 1:2)
  frame$x <- x
  frame
}
saveRDS(list(
  no_zone = with_x(as.POSIXct(c("2024-01-02", "2024-01-03"))),
  bad_zone = with_x(.POSIXct(c(0, 1), tz = "Nowhere/Land")),
  scaled = with_x(scale(c(1, 3))),
  long = with_x(as.integer64(c(150, NA))),
  deferred = with_x(as.character(c(123456, NA))),
  latin = with_x(iconv(c("é", NA), "UTF-8", "latin1")),
  ordered = with_x(addNA(ordered(c("2", NA)))),
  named = with_x(c(a = 1L, b = NA)),
  list = with_x(list(1, 2:3)),
  nested = with_x(data.frame(a = 1:2)),
  matrix = with_x(matrix(1:4, 2)),
  complex = with_x(c(1i, 2)),
  yearmon = with_x(structure(c(2024, 2024.5), class = "yearmon"))
), "columns.rds")
bytes <- as.raw(1:3)
save(bytes, codebook, file = "raw.rda")
