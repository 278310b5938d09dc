# Checks of versions, so that a wrong one gets a sentence and not compiler errors. This file is
# installed too.

# Sets `result` to MAJOR.MINOR from the macros PREFIXMAJOR and PREFIXMINOR in some headers, or to 0.
function(shflbw_version_in_headers result prefix)
  set(definitions "")
  foreach(header IN LISTS ARGN)
    if(EXISTS ${header})
      file(STRINGS ${header} lines REGEX "^#define +${prefix}M(AJ|IN)OR +[0-9]+")
      string(APPEND definitions "${lines};")
    endif()
  endforeach()
  set(${result} 0 PARENT_SCOPE)
  if(definitions MATCHES "MAJOR +([0-9]+).*MINOR +([0-9]+)")
    set(${result} ${CMAKE_MATCH_1}.${CMAKE_MATCH_2} PARENT_SCOPE)
  endif()
endfunction()

# A version below OLDEST is an error, which ends in ADVICE. One from UNTRIED on draws a warning.
function(shflbw_check_version name found)
  cmake_parse_arguments(ARG "" "OLDEST;UNTRIED;ADVICE" "" ${ARGN})
  if(found VERSION_LESS ARG_OLDEST)
    message(FATAL_ERROR "shflbw needs ${name} ${ARG_OLDEST} or later, but found ${found}. ${ARG_ADVICE}")
  elseif(found VERSION_GREATER_EQUAL ARG_UNTRIED)
    message(WARNING "shflbw is written for ${name} below ${ARG_UNTRIED}, but found ${found}. "
                    "If the build fails, use an older one.")
  endif()
endfunction()
