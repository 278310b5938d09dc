#include <fmt/core.h>

#include <shflbw/train/report/axis.h>
#include <shflbw/train/report/html.h>

namespace shflbw {
namespace {

constexpr std::string_view kStyleSheet = R"css(
:root { color-scheme: light dark; --ink: #1b2330; --soft: #5a6575; --line: #dde2e9;
        --band: #f2f4f8; --page: #fff; }
@media (prefers-color-scheme: dark) {
  :root { --ink: #e4e8ee; --soft: #9ba6b5; --line: #333b47; --band: #1d232c; --page: #14181f; }
}
body { max-width: 62rem; margin: 0 auto; padding: 1.5rem 1rem 3rem; color: var(--ink);
       background: var(--page); font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { margin: 0; font-size: 1.6rem; }
h2 { margin: 2.2rem 0 .6rem; font-size: 1.15rem; }
p { margin: .3rem 0; color: var(--soft); }
/* A table that scrolls has a shadow at its edge, which a cover hides at the end. */
.table { margin: .8rem 0; overflow-x: auto;
         background: linear-gradient(var(--page), var(--page)) right / 1rem 100% no-repeat local,
                     linear-gradient(to left, #8886, #8880) right / 1rem 100% no-repeat; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem 0 .3rem .9rem; border-bottom: 1px solid var(--line); white-space: nowrap; }
th:first-child, td:first-child { padding-left: 0; }
th { color: var(--soft); font-weight: 500; }
.l { text-align: left; } .r { text-align: right; } .r + .l { padding-left: 2rem; }
.headline table { max-width: 38rem; font-size: 1.1rem; }
.grid { display: grid; gap: 1.2rem 2rem;
        grid-template-columns: repeat(auto-fill, minmax(min(100%, 22rem), 1fr)); }
p + .grid { margin-top: .8rem; }
figure { margin: 0; }
figcaption { display: flex; flex-wrap: wrap; align-items: baseline; column-gap: .8rem;
             font-weight: 600; }
figcaption span { font-size: .85rem; font-weight: 400; white-space: nowrap; }
svg { display: block; width: 100%; }
svg text { fill: var(--soft); font-size: 12px; }
.band { fill: var(--band); }
.rule { stroke: var(--line); }
.curve { fill: none; stroke: currentColor; stroke-width: 1.7; stroke-linejoin: round; }
.dot { fill: currentColor; }
.mask { margin-top: .3rem; aspect-ratio: 3 / 2; background: var(--band); }
.mask path { fill: currentColor; }
summary { margin-top: 2.2rem; font-size: 1.15rem; font-weight: 700; cursor: pointer; }
pre { padding: .8rem; overflow-x: auto; background: var(--band); font-size: .85rem; }
@media (max-width: 32rem) {
  table, .headline table { font-size: .85rem; }
  td:first-child { min-width: 11rem; white-space: normal; }
  .headline td:first-child { min-width: 0; overflow-wrap: normal; }
  svg text { font-size: 14px; }
}
)css";

}  // namespace

std::string escape_html(std::string_view text) {
  std::string escaped;
  for (const char letter : text) {
    if (std::string_view("&<>\"'").find(letter) == std::string_view::npos) {
      escaped += letter;
    } else {
      escaped += fmt::format("&#{};", static_cast<int>(letter));
    }
  }
  return escaped;
}

std::string html_table(const std::vector<std::vector<std::string>>& rows,
                       std::string_view alignment) {
  std::string html = "<div class=\"table\"><table>\n";
  for (size_t row = 0; row < rows.size(); ++row) {
    html += "<tr>";
    for (size_t column = 0; column < rows.front().size(); ++column) {
      html +=
          fmt::format(R"(<{0} class="{1}">{2}</{0}>)", row == 0 ? "th" : "td", alignment.at(column),
                      column < rows[row].size() ? escape_html(rows[row][column]) : "");
    }
    html += "</tr>\n";
  }
  return html + "</table></div>\n";
}

std::string html_page(std::string_view title, std::string_view body) {
  // The classes c0, c1 and so on colour a chart's series and a mask's row groups.
  std::string style(kStyleSheet);
  for (size_t i = 0; i < kSeriesColours.size(); ++i)
    style += fmt::format(".c{} {{ color: {}; }}\n", i, kSeriesColours.at(i));
  return fmt::format(R"(<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{0}</title>
<style>{1}</style>
</head>
<body>
<h1>{0}</h1>
{2}</body>
</html>
)",
                     escape_html(title), style, body);
}

}  // namespace shflbw
