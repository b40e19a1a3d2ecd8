"""The table of synonyms. To read another office's or language's file, add its words here.

Words are written in lower case, without spaces or punctuation. Each is also known without its accents.
"""

import unicodedata


def synonyms(**meanings: str) -> dict[str, str]:
    """A look-up from each of the space-separated spellings to the meaning it was listed under."""
    listed = {word: meaning for meaning, words in meanings.items() for word in (meaning, *words.split())}
    return {_unaccented(word): meaning for word, meaning in listed.items()} | listed


def _unaccented(word: str) -> str:
    return "".join(sign for sign in unicodedata.normalize("NFD", word) if not unicodedata.combining(sign))


def _any_of(words: str) -> set[str]:
    return {spelling for word in words.split() for spelling in (word, _unaccented(word))}


TOTALS = _any_of(
    "sum tot overall insgesamt zusammen gesamt summe ensemble tousâges totale totaal totalt totais ialt samtliga "
    "yhteensä ogółem razem celkem összesen всего итого todaslasedades todasasidades allealtersgruppen "
    "alleleeftijden totaalleeftijd totaalalleleeftijden alderialt toutescauses todaslascausas alletodesursachen"
)
UNKNOWN = _any_of(
    "unknown unk notstated ns ageunknown unknownage agenotstated missing unspecified "
    "notspecified unbekannt alterunbekannt ohneangabe inconnu âgeinconnu nondéclaré desconocido desconocida noconsta "
    "nonindicato ignoto onbekend leeftijdonbekend ignorado ignorada okänd uoplyst uoppgitt tuntematon nieustalony"
)
#: An open last group that does not say where it starts.
OPEN_AGE = {"yopen", "open", "openendedageclass", "openendedagegroup"}

SEXES = synonyms(
    female="f females w woman women femme femmes féminin frauen weiblich vrouw vrouwen mujer mujeres femmine "
    "femmina donne mulheres feminino kvinnor kvinder kvinner naiset kobiety ženy nők женщины",
    male="m males man men homme hommes masculin männer männlich mannen hombre hombres varones maschi maschio "
    "uomini homens masculino män mænd menn miehet mężczyźni muži férfi férfiak мужчины",
    total="t b all both bothsexes allsexes persons allpersons people unisex combined bothsexescombined insgesamt "
    "zusammen ensemble ambossexos totale totaal totalt ialt yhteensä ogółem celkem beggekjønn hm обапола "
    "totaalmannenenvrouwen mannenenvrouwen",
)
#: Initials that are settled by the other one in their column. Beside H, M is a woman: hombre and mujer.
INITIALS = (
    {"h": "male", "f": "female"},
    {"h": "male", "m": "female"},
    {"m": "male", "k": "female"},
    {"m": "male", "ž": "female"},
)

COMMON = synonyms(
    age="ages x agegroup agegroups agegrp ageband ageclass agex attainedage agelastbirthday alter altersjahre "
    "altersgruppe altersgruppen leeftijd edad âge età idade ålder alder ikä wiek věk возраст",
    sex="gender sexe sexo sesso geschlecht geslacht kön køn kjønn sukupuoli płeć pohlaví пол",
)
#: Exposures that count people, who may have been counted on any day.
PEOPLE = _any_of(
    "population pop popn populations populationsize populationcount residents bevölkerung bevölkerungsstand einwohner "
    "bevolking población popolazione população befolkning folkmängd folketal folkemengde väestö ludność население"
)
#: Headers that name the populations, if the rows cannot be told apart without them.
PLACES = _any_of(
    "geo name countryname countrycode cntry location locationname area areaname refarea entity code iso3 iso3code "
    "regionname province county district canton municipality land bundesland pays país paese regio regione región "
    "alue område territorio geopoliticalentityreporting"
)
DEATHS = (
    "death d dx dxt dtx ndx numberofdeaths noofdeaths ndeaths deathcount deathcounts actualdeaths observeddeaths "
    "décès nombrededécès sterbefälle gestorbene todesfälle verstorbene defunciones fallecidos muertes decessi morti "
    "overledenen sterfgevallen óbitos döda dödsfall døde dødsfald kuolleet zgony zemřelí умершие"
)
MORTALITY = COMMON | synonyms(
    age="anb alb exactage ageatdeath ageinyears ageyears singleyearages groupedâge classedâge grupodeedad "
    "classedietà leeftijdsgroep åldersgrupp aldersgruppe grupoetário vollendetesalter",
    year="years yr t calendaryear period time timeperiod refdate yearofdeath jahr jaar année año anno ano år vuosi "
    "rok год période periodo perioden tid",
    cause="causes causeofdeath cod causename icd10 todesursache causededécès causa doodsoorzaak",
    population="country region state portfolio popname",
    age_width="agewidth ageinterval",
    open_age="openinterval openage",
    year_width="yearwidth yearinterval periodlength",
    triangle="lexis lexistriangle cohort upper up",
    deaths=DEATHS,
    exposure="exposures e ex ext etx exc expo exposed exposuretorisk exposedtorisk etr centralexposure "
    "centralexposures centralexposedtorisk exposurecentral personyears lifeyears pyears pyrs midyearpopulation "
    "populationmidyear midyearpop populationatrisk meanpop meanpopulation averagepopulation exposition "
    + " ".join(sorted(PEOPLE - {"population"})),
    initial_exposure="initialexposure initialexposures exposureinitial initialexposedtorisk "
    "inforce livesinforce",
    m="mx mxt nmx rate rates deathrate deathrates centralrate centraldeathrate mu mux sterberate",
    q="qx qxt nqx probability deathprobability probabilityofdeath probabilityofdying probdeath "
    "sterbewahrscheinlichkeit quotientdemortalité sterftekans",
    survivors="lx numberoflives numberofsurvivors überlebende survivants supervivientes sopravviventi",
    value="values count number obsvalue mortality mortalityrate anzahl wert valeur valor valore waarde antal",
    birth="dateofbirth birthdate dob born birthday dobth birthdat birthdt bidate",
    entry="datein entrydate dateofentry start startdate issuedate dateofissue inceptiondate commencementdate doe",
    exit="dateout exitdate dateofexit end enddate termdate terminationdate dox exitdat exdate",
    death_date="deathdate dateofdeath dod dodth",
    status="event dead died deceased exitreason exitstatus exittype reason",
)
#: Short or loose headers, which are taken, with a warning, for what a table would otherwise lack.
GUESSES = synonyms(
    age="a a5 agr agestart agegrpstart",
    year="p p5 per date",
    deaths="dt dead died event events cases claim claims",
    m="hazard haz",
    exposure="y py risk n nx atrisk",
)
#: Headers of a column that splits the year.
PARTS_OF_YEAR = synonyms(
    weekly="week weeks weeknumber weekno isoweek mmwrweek woche kalenderwoche semaine semana settimana vecka uge",
    monthly="month months monat mois mes mese maand månad måned",
    quarterly="quarter quartal trimestre kwartaal kvartal",
)

# The rest are regular expressions, to search text in lower case.
YEARS_OF_AGE = (
    "years?|yrs?|y|jahren?|jahr|j[äa]hrige|ans?|a[ñn]os?|anni|anno|jaar|jarigen?|[åa]r|vuotta|lata?|let"
)
UNDER = "under|below|lessthan|lt|youngerthan|unter|moinsde|menosde|menoresde|menorde|menodi|jongerdan|alle|poniżej"
UP_TO = "to|t|bis|à|a|al|t/m|totenmet|till|til|do"
UP_TO_BEFORE = "tounder|to<|-<|bisunter|tot|àmoinsde|amenosde"
AND_OVER = (
    r"(?:and|or|&|und|oder|u\.|et|ou|y|o|e|en|of|och|og|eller|i|a)"
    "(?:over|older|above|more|up|mehr|[äa]lter|plus|m[áa]s|pi[ùu]|oltre|ouder|meer|mais|[öo]ver|[äe]ldre|derover|mer"
    "|więcej|více)"
)
#: What a title may say that its numbers are. In this order, since "death rates" holds the word "death".
TITLES = {
    "q": r"probabilit(?:y|ies) of (?:death|dying)|death probabilit\w+|\bq ?\(?x\b|probdeath|sterbewahrscheinlichkeit"
    r"|quotients? de mortalité|sterftekans",
    "m": r"(?:central )?death ?rates?|central (?:mortality )?rates?|\bm ?\(?x\b|deaths,? \(?per (?:1|thousand|mill)"
    r"|sterberate|gestorbene je 1",
    "initial_exposure": r"initial expos\w+|\bin.force\b",
    "exposure": r"expos(?:ures?|ed)|person.years",
    "deaths": rf"\b(?:deaths|{'|'.join(word for word in DEATHS.split() if len(word) > 3 and word != 'death')})\b",
}
SURVIVORS = r"\bsurvivors\b|\blx\b|überlebende|survivants"
NOT_MORTALITY = r"life ?exp|expectation of life|lebenserwartung|espérance de vie|\bbirths\b|fertility"
JANUARY = (
    r"\b(?:0?1(?:st|er)?\.? ?(?:de )?(?:jan|jänner|enero|gennaio|stycznia)\w*|jan(?:uary|\.)? ?0?1(?:st)?\b"
    r"|01\.01\.|1\.1\.\d{4}|\d{4}-01-01|demo_\w*jan\w*|(?:start|beginning) of (?:the )?year|jahresanfang)"
)
DECEMBER = (
    r"\b(?:31(?:st)?\.? ?(?:de )?(?:de[cszk]|déc|dic|grud)\w*|dec(?:ember|\.)? ?31(?:st)?\b|31[./]12\b\.?|\d{4}-12-31"
    r"|end of (?:the )?year|year.end|jahresende)"
)
MID_YEAR = r"mid.?year|average|\bmean\b|\bju[ln][iye]|durchschnitt|mittlere|moyenne|gemiddeld|medel|\bmedia\b"
PART_OF_A_YEAR = (
    r"partial|incomplete|year.to.date|\bytd\b|so far|first (?:half|quarter|\w+ months)"
    r"|\bjan\w* ?(?:-|to) ?(?:feb|mar|apr|may|ju[nl]|aug|sep|oct|nov)"
)
