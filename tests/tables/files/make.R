# Writes the files beside it, which Python's libraries cannot. It needs haven and bit64.
visits <- data.frame(id = c("01", "01", "02"), seen = as.Date("2020-03-01") + c(0, 14, 2))
suppressWarnings(haven::write_sas(visits, "visits.sas7bdat"))
system("gzip -9nf visits.sas7bdat")

visits$count <- bit64::as.integer64(c("11", "9007199254740993", NA))
visits$gap <- as.difftime(c(0, 2, 0), units = "weeks")
visits$scaled <- scale(1:3)
visits$state <- haven::labelled(c(1, 2, 1), c(well = 1, ill = 2))
visits$at <- as.POSIXct("2020-07-01 09:00", tz = "Europe/Paris")
double <- function(x) 2 * x
line <- lm(gap ~ 1, data.frame(gap = 1:3))
save(visits, double, line, file = "workspace.RData")

# One column of each other kind. This part needs only R itself.
kinds <- cbind(data.frame(age = c(60, 70)), data.frame(age = c(61, 72)))
spss <- c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
kinds$declared <- structure(c(61, -99), na_values = -99, class = spss)
kinds$ranged <- structure(c(95, 3), na_range = c(90, 99), class = spss)
bits <- writeBin(c(1L, 1L, 2L, 1L), raw(), endian = "little")
kinds$long <- structure(readBin(bits, "double", 2, endian = "little"), class = "integer64")
kinds$counts <- matrix(c(1L, NA, 3L, 4L), 2)
kinds$flags <- matrix(c(TRUE, NA), 2)
kinds$words <- matrix(c("a", "b", NA, "d"), 2)
kinds$level <- factor(c(NA, "high"), c("low", "high"), ordered = TRUE)
kinds$day <- structure(c(18262L, NA), class = c("IDate", "Date"))
kinds$plain <- I(c(1.5, NA))
kinds$month <- structure(c(2020, 2020.5), class = "yearmon")
kinds$listed <- list(1:2, "x")
kinds$nested <- data.frame(a = 1:2)
kinds$complex <- c(1i, 2)
moves <- data.frame(`1` = c(90, 5), `2` = c(10, 95), check.names = FALSE)[2:1, ]
subset <- data.frame(id = 1:4, time = c("0", "1", "2", "x"), state = "well")[3:4, ]
save(kinds, moves, subset, file = "kinds.RData")
