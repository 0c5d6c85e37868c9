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
